"""Any image file that people have, as upright 8-bit RGB."""

import hashlib
import warnings
from pathlib import Path
from typing import BinaryIO

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from ppoison.errors import UserError

SUFFIXES = frozenset(
    {".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".bmp", ".webp", ".tif", ".tiff", ".gif", ".ppm", ".pgm"}
)
UNREADABLE_SUFFIXES = frozenset({".heic", ".heif", ".avif", ".jxl", ".jp2", ".dcm"})
MOST_PIXELS = 178_000_000  # Pillow itself refuses more

# Pillow tells formats by content, and would hand one of them (EPS) to an interpreter.
_FORMATS = ("JPEG", "PNG", "BMP", "WEBP", "TIFF", "GIF", "PPM")


def decode(path: Path | BinaryIO, max_pixels: int) -> Tensor:
    """The pixels (3×H×W, uint8), turned as EXIF says. What is transparent shows white."""
    try:
        with Image.open(path, formats=_FORMATS) as image:
            if image.width * image.height > max_pixels:
                raise Image.DecompressionBombError(f"{image.width}×{image.height}")
            image.load()
            return torch.from_numpy(np.array(to_rgb(ImageOps.exif_transpose(image)))).permute(2, 0, 1)
    except Image.DecompressionBombError as error:
        raise UserError(
            f"{path} is above the limit of {max_pixels:,} pixels ({error}). Shrink it, or raise data.max_pixels."
        ) from error
    except Exception as error:  # Pillow's decoders fail in many ways
        raise UserError(f"{path} cannot be read as an image ({error}). Replace it or remove it.") from error


def pixel_digest(image: Tensor) -> str:
    """A digest of an image (C×H×W, uint8), which is the same for a grey one and its copy in RGB."""
    pixels = image.permute(1, 2, 0).numpy()
    pixels = pixels.repeat(3, 2) if len(image) == 1 else pixels
    return hashlib.sha256(repr(pixels.shape).encode() + pixels.tobytes()).hexdigest()[:20]


def to_rgb(image: Image.Image) -> Image.Image:
    """An image of any mode as 8-bit RGB, over white."""
    if image.mode.startswith(("I", "F")):  # convert() would clip these, not scale them
        values, white = np.asarray(image, np.float32), 1 if image.mode == "F" else 65535
        if not (values.min() >= 0 and values.max() <= white):
            raise ValueError(f"its values, {values.min():g} to {values.max():g}, are in an unknown range")
        if white > 1 and 0 < values.max() <= 255:
            raise ValueError(f"its values end at {values.max():g} of 65535, so it would be black; save it with 8 bits")
        image = Image.fromarray((values * (255 / white)).round().astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")


# The limit above replaces Pillow's warning, and odd EXIF data does no harm.
warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)
warnings.filterwarnings("ignore", module=r"PIL\.TiffImagePlugin")
