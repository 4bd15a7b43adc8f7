//! One self-contained page about a program.

use chet_dialects::hisa::Params;
use chet_dialects::{Module, ShapeText};

use super::layers::{Layer, layers, room, table};
use super::table::Table;
use super::{printable, slots};
use crate::Program;

fn escape(text: &str) -> String {
    printable(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn grid(table: &Table) -> String {
    let row = |tag: &str, cells: Vec<&str>| {
        let class = |column| if column < table.words { "" } else { r#" class="figure""# };
        let cells = cells.iter().enumerate().map(|(at, cell)| format!("<{tag}{}>{}</{tag}>", class(at), escape(cell)));
        format!("<tr>{}</tr>\n", cells.collect::<String>())
    };
    let body: String = table.rows.iter().map(|cells| row("td", cells.iter().map(String::as_str).collect())).collect();
    format!("<div class=\"scroll\"><table>\n{}{body}</table></div>\n", row("th", table.headings.clone()))
}

/// A bar for each layer that spends bits, which starts where the modulus stands when the layer is done.
fn modulus(module: &Module, params: &Params, layers: &[Layer]) -> String {
    let (whole, data) = (params.log_qp(), params.bits_at(params.top_level()));
    let bar = |class: &str, name: &str, from: f64, bits: f64| {
        let style = format!(
            "margin-left: {:.2}%; width: {:.2}%",
            100.0 * from / whole,
            100.0 * bits.min(whole - from).max(0.0) / whole
        );
        let track = format!(r#"<td class="track"><div class="bar" style="{style}"></div></td>"#);
        format!("<tr class=\"{class}\"><td>{}</td><td class=\"figure\">{bits:.1} bits</td>{track}</tr>\n", escape(name))
    };
    let above = if params.bootstrap.is_some() { "bootstrapping and key switching" } else { "key switching" };
    let mut rows = bar("kept", above, data, whole - data);
    for layer in layers.iter().filter(|layer| layer.spent >= 0.05) {
        let after = layer.room.unwrap_or(0.0).clamp(0.0, data);
        rows += &bar("spent", &layer.name, after, layer.spent);
    }
    let left = module.results.iter().filter_map(|(value, _)| room(module, *value)).reduce(f64::min);
    rows += &bar("kept", "left above the result's scale", 0.0, left.unwrap_or(0.0));
    let intro = "The bits that each layer turns into scale, from the top. A later layer may be the one to rescale.";
    format!("<h2>Modulus</h2>\n<p>{intro}</p>\n<table>\n{rows}</table>\n")
}

fn tensors(layers: &[Layer], slots: usize) -> String {
    let figures = layers.iter().filter_map(|layer| {
        let packing = layer.packing.as_ref()?;
        let (name, shape, count) = (escape(&layer.name), ShapeText(&packing.shape), packing.layout.ciphertexts());
        let part = if count > slots::SHOWN { format!(" (first {} of {count})", slots::SHOWN) } else { String::new() };
        let caption = format!("<b>{name}</b> {shape}{part}<small>{}</small>", packing.layout);
        Some(format!(
            "<figure><figcaption>{caption}</figcaption>{}</figure>\n",
            slots::pictures(packing, slots).concat()
        ))
    });
    format!(
        "<h2>Slots</h2>\n<p>Each picture is one ciphertext of {slots} slots, {} to a row. Colours are channels, and \
         copies are paler. Empty slots hold zeros, and hatched ones junk.</p>\n<div class=\"tensors\">\n{}</div>\n",
        slots::row_length(slots),
        figures.collect::<String>()
    )
}

fn facts(program: &Program) -> String {
    let mut facts = program.summary().iter().flat_map(|summary| summary.lines()).collect::<Vec<_>>();
    facts.extend(super::memory::sentence(program).map(|text| ("memory", text)));

    facts.iter().map(|(name, text)| format!("<dt>{name}</dt><dd>{}</dd>\n", escape(text))).collect()
}

/// The table of `--explain` over its figures, for another page to style.
pub(crate) fn html_piece(program: &Program, seconds: Option<&[f64]>) -> String {
    format!("{}<dl>\n{}</dl>\n", grid(&table(&program.module, &layers(program, seconds))), facts(program))
}

/// The table of `--explain`, the modulus that each layer spends, and where each tensor lies in its slots.
pub(crate) fn html(title: &str, program: &Program, seconds: Option<&[f64]>) -> String {
    let (header, layers, title) = (&program.module.header, layers(program, seconds), escape(title));
    let facts = facts(program);
    format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>{title}</title>\n<style>\n{}</style>\n<h1>{title}</h1>\n<dl>\n{facts}</dl>\n<h2>Layers</h2>\n{}{}{}</html>\n",
        include_str!("page.css"),
        grid(&table(&program.module, &layers)),
        header.params.as_ref().map(|params| modulus(&program.module, params, &layers)).unwrap_or_default(),
        header.slots.map(|slots| tensors(&layers, slots)).unwrap_or_default(),
    )
}
