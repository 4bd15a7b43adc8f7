"""Makes the files in tools/tests/data, as NumPy and Pillow write them."""

import io
import zipfile
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

FOLDER = Path(__file__).parent.parent / "tools/tests/data"


def npy(array: np.ndarray, version: tuple[int, int] | None = None) -> bytes:
    buffer = io.BytesIO()
    np.lib.format.write_array(buffer, array, version)
    return buffer.getvalue()


def arrays() -> dict[str, bytes]:
    """The numbers 0 to 23 in shape 2x3x4: less 12 if the type has a sign, and then quartered if it has fractions."""
    files = {}
    for code in ["u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f2", "f4", "f8", "f16", "c8", "c16"]:
        values = (np.arange(24).reshape(2, 3, 4) - 12 * (code[0] != "u")) / (4 if code[0] in "fc" else 1)
        for mark, name in (("<", "little"), (">", "big")):
            files[f"{code}-{name}-rows.npy"] = npy(values.astype(mark + code))
            files[f"{code}-{name}-columns.npy"] = npy(np.asfortranarray(values.astype(mark + code)), (2, 0))
    return files | {"b1.npy": npy(np.arange(24).reshape(2, 3, 4) % 2 == 1, (3, 0))}


def images() -> dict[str, bytes]:
    """Images 6 wide and 5 high. NAME.npy holds NAME as Pillow reads it: upright, in RGBA, and scaled to 0..1."""
    rows, columns = np.mgrid[:5, :6]
    planes = [40 * columns + 20, 30 * rows + 10 * columns, 200 - 25 * rows, 255 - 9 * columns]
    source = Image.fromarray(np.stack(planes, -1).astype("uint8"))
    pictures = {f"{mode}.png": source.convert(mode) for mode in ("1", "L", "LA", "RGB", "RGBA", "P")}
    pictures |= {f"{mode}.jpg": source.convert(mode) for mode in ("L", "RGB", "CMYK")}
    pictures["I16.png"] = Image.fromarray((2001 * (rows * 6 + columns) + 7).astype("uint16"))
    for turn in range(1, 9):
        stored = source.transpose(Image.Transpose.TRANSPOSE) if turn > 4 else source
        pictures[f"exif{turn}.jpg"] = stored.convert("RGB")
    files: dict[str, bytes] = {}
    for name, picture in pictures.items():
        buffer, exif = io.BytesIO(), Image.Exif()
        exif[0x0112] = int(name[4]) if name.startswith("exif") else 1
        kind = "PNG" if name.endswith("png") else "JPEG"
        picture.save(buffer, kind, exif=exif, quality=95, subsampling=0, progressive=name == "exif1.jpg")
        shown = ImageOps.exif_transpose(Image.open(buffer))
        pixels = np.asarray(shown.convert("RGBA")) / 255
        if name == "I16.png":
            pixels[..., :3] = np.asarray(shown)[..., None] / 65535
        files |= {name: buffer.getvalue(), f"{name}.npy": npy(pixels)}
    return files


def main() -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    for name, files in (("arrays", arrays()), ("images", images())):
        with zipfile.ZipFile(FOLDER / f"{name}.zip", "w") as archive:
            for file, content in files.items():
                archive.writestr(zipfile.ZipInfo(file), content, zipfile.ZIP_DEFLATED)
    np.savez_compressed(FOLDER / "named.npz", b=np.array([[5], [6]]), a=np.array([[1.0, 2], [3, 4]]), other=np.ones(3))


if __name__ == "__main__":
    main()
