//! The order in which calibration runs a module's ops.

use chet_dialects::{Module, Op};

/// The secret ops as written, except that one which frees as many elements as it makes runs as soon as it can.
/// A wide graph then keeps few values alive.
pub(super) fn frugal(module: &Module) -> Vec<&Op> {
    let size = |value| Some(module.ty(value)).filter(|ty| ty.is_secret()).map_or(0, |ty| ty.elements());
    let ops = &module.ops;
    let mut uses = module.use_counts();
    let dag = module.dag();
    let is_secret = |at: usize| module.ty(ops[at].results[0]).is_secret();
    let mut waits = vec![0u32; ops.len()];
    for edge in dag.raw_edges().iter().filter(|edge| is_secret(edge.source().index())) {
        waits[edge.target().index()] += 1;
    }
    let (mut order, mut done, mut ready) = (Vec::with_capacity(ops.len()), vec![false; ops.len()], Vec::new());
    for next in (0..ops.len()).filter(|&at| is_secret(at)) {
        ready.push(next);
        while let Some(at) = ready.pop() {
            let op = &ops[at];
            let freed: usize = op.operands.iter().filter(|x| uses[x.index()] == 1).map(|&x| size(x)).sum();
            if done[at] || (at != next && freed < size(op.results[0])) {
                continue;
            }
            done[at] = true;
            order.push(op);
            op.operands.iter().for_each(|x| uses[x.index()] -= 1);
            for user in dag.neighbors((at as u32).into()).map(|user| user.index()) {
                waits[user] -= 1;
                ready.extend((waits[user] == 0).then_some(user));
            }
        }
    }
    order
}

#[cfg(test)]
mod tests {
    use chet_ir::Source;

    use super::*;

    fn order(body: &str) -> String {
        let text = format!("func @main(%x: tensor<2, secret>) {{\n{}\n}}", body.replace("; ", "\n"));
        let module = Module::parse(Source::decode("test", text.into()).unwrap(), None).unwrap();
        frugal(&module).iter().map(|op| &module.name(op.results[0])[1..]).collect()
    }

    #[test]
    fn a_tree_is_summed_branch_by_branch() {
        let leaves = ["a", "b", "c", "d", "e", "f"].map(|name| format!("%{name} = tensor.identity %x; ")).concat();
        let sums = "%g = tensor.add %b, %a; %h = tensor.add %c, %d; %i = tensor.add %e, %f; \
                    %j = tensor.add %g, %h; %k = tensor.add %i, %j; return %k";
        assert_eq!(order(&(leaves + sums)), "abgcdhjefik");
    }

    #[test]
    fn an_op_that_takes_more_room_waits_for_its_turn() {
        let body = "%a = tensor.identity %x; %b = tensor.identity %x; %w = tensor.constant {value = dense<[1, 2]>}; \
                    %c = tensor.broadcast %a {shape = [3, 2]}; %d = tensor.mul %b, %w; %e = tensor.add %c, %d; return %e";
        assert_eq!(order(body), "abdce");
    }
}
