//! A picture of where a tensor lies in its slots.

use chet_dialects::ctensor::CipherTensor;

/// Channels take turns with this many colours, which the page's style sheet has as `c0`, `c1` and so on.
const COLOURS: usize = 8;
/// The ciphertexts that are drawn for one tensor.
pub(super) const SHOWN: usize = 2;

/// One SVG for each of the first ciphertexts: its slots in rows, coloured by channel, and paler in the copies.
pub(super) fn pictures(packing: &CipherTensor, slots: usize) -> Vec<String> {
    let layout = &packing.layout;
    let channels = if let [batch, channels, _, ..] = packing.shape[..] { batch * channels } else { 1 };
    let (per_channel, copies) = (layout.elements() / channels, layout.copy_offsets());
    let mut shades = vec![vec![None; slots]; layout.ciphertexts().min(SHOWN)];
    for (element, position) in layout.positions().into_iter().enumerate() {
        let Some(ciphertext) = shades.get_mut(position.ciphertext as usize) else { continue };
        for &copy in &copies {
            let colour = element / per_channel % COLOURS;
            ciphertext[position.slot as usize + copy] = Some(2 * colour + usize::from(copy > 0));
        }
    }
    shades.iter().map(|shades| picture(shades, layout.junk)).collect()
}

/// The slots in a row of the picture.
pub(super) fn row_length(slots: usize) -> usize {
    (1 << slots.ilog2().div_ceil(2)).max(16).min(slots)
}

fn picture(shades: &[Option<usize>], junk: bool) -> String {
    let (width, mut paths) = (row_length(shades.len()), vec![String::new(); 2 * COLOURS]);
    for (y, row) in shades.chunks(width).enumerate() {
        let mut x = 0;
        for run in row.chunk_by(|a, b| a == b) {
            if let Some(shade) = run[0] {
                paths[shade] += &format!("M{x} {y}h{}", run.len());
            }
            x += run.len();
        }
    }
    let paths = paths.iter().enumerate().filter(|(_, path)| !path.is_empty()).map(|(shade, path)| {
        format!(r#"<path class="c{}{}" d="{path}"/>"#, shade / 2, if shade % 2 == 1 { " copy" } else { "" })
    });
    let (class, height, paths) = (if junk { "junk" } else { "zero" }, shades.len() / width, paths.collect::<String>());
    format!(r#"<svg class="{class}" viewBox="0 -0.5 {width} {height}" role="img" aria-label="slots">{paths}</svg>"#)
}
