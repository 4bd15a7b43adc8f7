#!/usr/bin/env python3
"""Cut samples.npy and digit.png out of the demo's MNIST digits (LeCun, Cortes and Burges). Needs numpy and pillow."""

from pathlib import Path

import numpy as np
from PIL import Image

HERE = Path(__file__).resolve().parent


def main() -> None:
    """Write the digits 0 to 9 as samples, and another 5 as a picture."""
    sheet = np.asarray(Image.open(HERE / "../../../tools/assets/digits.png"))
    digits = sheet.reshape(-1, 28, 10, 28).transpose(0, 2, 1, 3)
    np.save(HERE / "samples.npy", (digits[1, :, None] / 255).astype(np.float16))
    Image.fromarray(digits[0, 5]).save(HERE / "digit.png")


if __name__ == "__main__":
    main()
