//! The layouts of the two factors of an encrypted matrix product. They must agree, so they are chosen together.

use chet_dialects::Op;
use chet_dialects::ctensor::{Axis, Layout};
use chet_dialects::tensor::TensorOp;
use chet_ir::{Result, Value};
use indexmap::IndexSet;
use rayon::prelude::*;

use super::layer::{Answers, Layer, Want};
use super::problem::Problem;
use crate::kernels::matmul::{self, Space, Tiling};
use crate::kernels::{Offer, shift};
use crate::model::cost::Prices;

/// How many of a factor's own cheapest layouts the other is fitted to.
const LEADS: usize = 2;
/// A level is taken to be worth this many rotations of each ciphertext, in choosing how to convert a factor.
const LEVEL_ROTATIONS: f64 = 4.0;

/// A product, and the conversions that make its factors.
pub(super) struct Factors<'a> {
    space: Space,
    pub sides: [Side<'a>; 2],
    slots: usize,
    prices: Prices,
}

/// The conversion of one factor.
pub(super) struct Side<'a> {
    pub op: &'a Op,
    pub layer: Layer,
    /// If the factor is an argument that the client can pack as it is needed: the ops between, last first.
    moves: Option<Vec<&'a Op>>,
}

/// One way to compute the product.
#[derive(Clone)]
pub(super) struct Bid {
    /// The arguments that are packed for it.
    pub packed: Vec<(Value, Layout)>,
    pub conversions: [Offer; 2],
    pub product: Offer,
}

impl<'a> Side<'a> {
    /// The argument that this factor only rearranges, if the client can do that.
    pub fn argument(&self) -> Option<Value> {
        self.moves.as_ref().map(|_| self.layer.inquiry.matrix.inputs[0])
    }

    /// The layout of that argument in which the factor has `layout`.
    fn packing(problem: &Problem<'_>, moves: &[&Op], layout: &Layout) -> Option<Layout> {
        let mut layout = layout.clone();
        for op in moves {
            match op.kind.tensor()? {
                TensorOp::Identity | TensorOp::Reshape { .. } | TensorOp::Poly { .. } => {}
                TensorOp::Transpose { permutation } => {
                    let shape = problem.module.ty(op.results[0]).shape();
                    let wide = || shape.iter().zip(permutation).filter(|(size, _)| **size > 1);
                    wide().map(|(size, _)| *size).eq(layout.axes.iter().map(|axis| axis.size)).then_some(())?;
                    let mut axes: Vec<(usize, Axis)> = wide().map(|(_, from)| *from).zip(layout.axes).collect();
                    axes.sort_by_key(|(from, _)| *from);
                    layout.axes = axes.into_iter().map(|(_, axis)| axis).collect();
                }
                _ => return None,
            }
        }
        Some(layout)
    }
}

impl<'a> Factors<'a> {
    /// `is_unpacked` tells the arguments whose layout is still free.
    pub fn new(
        problem: &Problem<'a>,
        op: &Op,
        slots: usize,
        prices: &dyn Fn(&Op) -> Prices,
        is_unpacked: &dyn Fn(Value) -> bool,
        answers: &Answers,
    ) -> Result<Self> {
        let space = Space::of(problem.module, op);
        let any = &space.balanced(slots)[0];
        let side = |factor: usize, taken: &[Value]| -> Result<Side<'a>> {
            let conversion = problem.matrices.definition(op.operands[factor]);
            let conversion = conversion.ok_or_else(|| "a factor has no conversion".to_owned())?;
            let layer =
                Layer::new(problem, conversion, slots, prices(conversion), answers)?.with_sizes(space.sizes(factor));
            let before =
                |op: &&'a Op| problem.matrices.definition(op.operands[0]).filter(|_| problem.fused(op.operands[0]));
            let moves: Vec<&Op> = std::iter::successors(Some(conversion), before).collect();
            let source = layer.inquiry.matrix.inputs[0];
            let is_free = is_unpacked(source)
                && !taken.contains(&source)
                && Side::packing(problem, &moves, &space.layout(any, factor, slots)).is_some();
            Ok(Side { op: conversion, layer, moves: is_free.then_some(moves) })
        };
        let mut first = side(0, &[])?;
        let second = side(1, &first.layer.inquiry.matrix.inputs)?;
        first.moves.take_if(|_| second.layer.inquiry.matrix.inputs.contains(&first.layer.inquiry.matrix.inputs[0]));
        Ok(Self { space, sides: [first, second], slots, prices: prices(op) })
    }

    /// `inputs` has the layouts that each conversion reads, or none for an argument that is still to be packed.
    pub fn bids(&self, problem: &Problem<'_>, inputs: [&[&Layout]; 2]) -> Vec<Bid> {
        let own = [0, 1].map(|factor| self.own_layouts(factor, inputs[factor]));
        let mut tilings: IndexSet<Tiling> = IndexSet::new();
        for lead in 0..2 {
            for layout in &own[lead] {
                tilings.extend(self.space.following(lead, layout, own[1 - lead].first(), self.slots));
            }
        }
        tilings.extend(self.space.balanced(self.slots));
        let tilings = Vec::from_iter(tilings);
        tilings.par_iter().filter_map(|tiling| self.bid(problem, inputs, tiling)).collect()
    }

    /// The layouts in which a factor is cheapest to have, were there no other.
    fn own_layouts(&self, factor: usize, inputs: &[&Layout]) -> Vec<Layout> {
        if inputs.is_empty() {
            return Vec::new();
        }
        let mut offers = self.sides[factor].layer.offers(inputs, Want::Any);
        offers.sort_by(|a, b| self.weigh(a).total_cmp(&self.weigh(b)));
        let layouts = offers.iter().map(|offer| &*offer.choice.layout);
        let usable: IndexSet<&Layout> = layouts.filter(|layout| self.space.can_keep(factor, layout)).collect();
        usable.into_iter().take(LEADS).cloned().collect()
    }

    fn weigh(&self, offer: &Offer) -> f64 {
        let levels = offer.choice.products * offer.choice.layout.ciphertexts();
        offer.seconds + levels as f64 * LEVEL_ROTATIONS * self.prices.rotation()
    }

    fn bid(&self, problem: &Problem<'_>, inputs: [&[&Layout]; 2], tiling: &Tiling) -> Option<Bid> {
        let mut packed = Vec::new();
        let mut convert = |factor: usize, needs_clean: bool| {
            let side = &self.sides[factor];
            let layout = self.space.layout(tiling, factor, self.slots);
            layout.verify(self.slots).ok()?;
            if let Some((argument, moves)) = side.argument().zip(side.moves.as_ref()) {
                packed.push((argument, Side::packing(problem, moves, &layout)?));
                return Some(shift::in_place(layout));
            }
            let offers = side.layer.offers(inputs[factor], Want::Like(&layout)).into_iter();
            let allowed = offers.filter(|offer| !(needs_clean && offer.choice.layout.junk));
            allowed.min_by(|a, b| self.weigh(a).total_cmp(&self.weigh(b)))
        };
        let first = convert(0, false)?;
        let second = convert(1, first.choice.layout.junk && self.space.sums_padding())?;
        let has_junk = first.choice.layout.junk || second.choice.layout.junk;
        let product = matmul::price(&self.space, tiling, has_junk, self.slots, &self.prices);
        product.choice.layout.verify(self.slots).ok()?;
        Some(Bid { packed, conversions: [first, second], product })
    }
}
