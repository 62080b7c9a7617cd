"""A matrix or an image is read rightly, or refused by its cause."""

import struct
import zlib

import imagecodecs
import numpy as np
import pandas as pd
import pytest
import tifffile
from matplotlib.image import imsave
from PIL import Image, ImageOps

import gg_mol as gg

MATRIX = np.array([[0.5, 1.25, 3.0], [7.5, 2.0, 0.125]])
LEVELS = np.array([[0, 3, 5], [15, 9, 1]])  # of 15, from the top row down
GREY = (17 * LEVELS).astype(np.uint8)
DEEP = np.array([[0, 300, 5], [65535, 40000, 1]], np.uint16)


def read(path, **options):
    return gg.profiles.Raster.from_file(path, (0, 1), (0, 1), **options).values


def as_seen(path, **options):
    return read(path, **options).T[::-1]


@pytest.fixture
def text(tmp_path):
    def write_and_read(content, encoding="utf-8", **options):
        (tmp_path / "a.csv").write_bytes(content.encode(encoding))
        return read(tmp_path / "a.csv", **options).tolist()

    return write_and_read


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ('950.5,"1,200"', [[950.5, 1200]]),
        ("1 200;1 300", [[1200, 1300]]),
        ("1 200\t1 300,5", [[1200, 1300.5]]),
        ("1,2,3\n4,5,6", [[1, 2, 3], [4, 5, 6]]),
        ("0.0,1\n1,0", [[0, 1], [1, 0]]),
        ("0,5 1,5\n2,5 3", [[0.5, 1.5], [2.5, 3]]),
        ("1, 2,\n\n3, 4,\n,,\n", [[1, 2], [3, 4]]),
        ("sep=;\nBiopsy (µm);;\n;;\n;1;2,5\n;3;4", [[1, 2.5], [3, 4]]),
        ('"0,5",2 # a remark\n% another\n3,"4,25"\n', [[0.5, 2], [3, 4.25]]),
        ('"","V1","V2"\n"1",5,6\n"2",7,8', [[5, 6], [7, 8]]),
        ("5\n6.5\n", [[5], [6.5]]),
    ],
)
def test_text_is_read_as_tables_are(text, content, values):
    assert text(content) == text(content, "cp1252") == text(content, "utf-16") == values


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("1\t\t3\n4\t\t6", "row 1 has a hole.*column 2"),
        ("1\t2\t\n\t5\t6", "row 1 has a hole.*column 3"),
        ("1,2\n,\n3,4", "row 2 has only empty cells"),
        ("1,2\n3\n", "row 2 has a hole"),
        ("nan\n5\n7", "row 1 has a hole"),
        ("5;6\n7,8\n9,3", "row 1.*not a plain number"),
        ("1,nan\n", "row 1 has a hole"),
        ("#DIV/0!,2\n3,4\n", "row 1 has a hole"),
        ("1;2\n#NV;2\n3;4\n", "row 2.*not a plain number"),
        ("1,2\n####,2\n3,4\n", "row 2.*not a plain number"),
        ("x,y,value\n0,0,2\n0,1,3", "row 1.*not a plain number"),
        ("ncols 4\nnrows 1\n5 6 7 8", "row 1.*not a plain number"),
        (",0.1,0.2\n0.5,7,8", "row 1 has a hole"),
        ("1,200;1,300", "ambiguous"),
        ("100,5 200,5", "ambiguous"),
        ("", "no numbers"),
    ],
)
def test_doubtful_text_is_refused(text, content, words):
    with pytest.raises(gg.InputError, match=r"a\.csv: .*" + words):
        text(content)


def test_the_decimal_mark_settles_a_doubt(text):
    assert text("1,200;1,300", decimal=".") == [[1200, 1300]]
    assert text("100,5 200,5", decimal=",") == [[100.5, 200.5]]
    assert text("100,5 200,5", decimal=".") == [[100, 5200, 5]]


@pytest.mark.parametrize("kind", [",", "\t", ";", "xlsx"])
def test_the_header_and_the_index_of_pandas_are_no_pixels(tmp_path, kind):
    def written(frame, **options):
        if kind == "xlsx":
            frame.to_excel(tmp_path / "a.xlsx", engine="openpyxl", **options)
        else:
            frame.to_csv(tmp_path / "a.csv", sep=kind, **options)
        return read(next(tmp_path.iterdir()))

    frame = pd.DataFrame(MATRIX)
    assert (written(frame) == MATRIX).all()
    assert (written(frame, header=False, index=False) == MATRIX).all()
    for part in (frame, frame.astype(int), (frame + 0.1).set_axis([5, 6, 7], axis=1)):
        with pytest.raises(gg.InputError, match="row 1 counts up"):
            written(part, index=False)
    with pytest.raises(gg.InputError, match="column 1 counts up"):
        written(frame, header=False)


def test_a_wide_matrix(tmp_path):
    np.savetxt(tmp_path / "a.txt", values := np.random.default_rng(0).normal(size=(2, 8000)))
    assert (read(tmp_path / "a.txt") == values).all()


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("name", ["µ", "x (µm)", "T (°C)", "é", "Densité", "Größe"])
def test_a_short_file_keeps_its_letters(tmp_path, name, encoding):
    (tmp_path / "a.csv").write_bytes(f"x;{name}\n0;1\u00a0200\n1;5\n".encode(encoding))
    assert gg.profiles.from_table(tmp_path / "a.csv", columns=("x", name))(0) == 1200


@pytest.mark.parametrize("encoding", ["shift_jis", "cp1251", "gbk", "koi8_r"])
def test_other_code_pages_keep_their_numbers(tmp_path, encoding):
    (tmp_path / "a.csv").write_bytes("глубина;Значение\n0;1,5\n1;5\n\x1a".encode(encoding))
    assert gg.profiles.from_table(tmp_path / "a.csv").values.tolist() == [1.5, 5]


def pillow(pixels, mode=None, **options):
    return lambda path: Image.fromarray(pixels).convert(mode).save(path, **options)


def tiff(pixels, **options):
    options.setdefault("photometric", "minisblack")
    pixels = np.array(pixels) if isinstance(pixels, list) else pixels
    return lambda path: tifffile.imwrite(path, pixels, **options)


def raw(content):
    return lambda path: path.write_bytes(content)


def nodata(value):
    return {"extratags": [(42113, "s", 0, value)]}


def with_thumbnail(path):
    tifffile.imwrite(path, DEEP, metadata=None)
    tifffile.imwrite(path, DEEP[:1, :1], append=True, subfiletype=1, metadata=None)


OPAQUE = np.full_like(DEEP, 65535)
IMAGES = {
    "deep.pgm": (raw(b"P5 3 2 65535\n" + DEEP.astype(">u2").tobytes()), DEEP / 65535),
    "12-bit.pgm": (raw(b"P5 3 2 4095\n" + (273 * LEVELS).astype(">u2").tobytes()), LEVELS / 15),
    "plain.pgm": (raw(b"P2 3 2 100\n0 3 5\n15 9 1\n"), LEVELS / 100),
    "binary.pbm": (raw(b"P4 3 2\n\xa0\x40"), [[0, 1, 0], [1, 0, 1]]),
    "deep.png": (pillow(DEEP), DEEP / 65535),
    "deep-rgba.png": (raw(imagecodecs.png_encode(np.dstack([DEEP] * 3 + [OPAQUE]))), DEEP / 65535),
    "deep.tif": (tiff(DEEP, byteorder=">", compression="zlib", predictor=True), DEEP / 65535),
    "lzw.tif": (pillow(DEEP, compression="tiff_lzw"), DEEP / 65535),
    "fax.tif": (pillow(LEVELS > 4, compression="group4"), LEVELS > 4),
    "white-is-zero.tif": (tiff(65535 - DEEP, photometric="miniswhite"), DEEP / 65535),
    "12-bit.tif": (tiff((273 * LEVELS).astype(np.uint16), bitspersample=12), LEVELS / 15),
    "planar.tif": (tiff([DEEP] * 3, photometric="rgb", planarconfig="separate"), DEEP / 65535),
    "unused-nodata.tif": (tiff(DEEP, **nodata("7")), DEEP / 65535),
    "thumbnail.tif": (with_thumbnail, DEEP / 65535),
    "flat.jpg": (pillow(np.full((2, 3), 51, np.uint8), "RGB", quality=100), np.full((2, 3), 0.2)),
    "grey.webp": (pillow(GREY, lossless=True), LEVELS / 15),
    "grey.gif": (pillow(GREY), LEVELS / 15),
    "grey.ppm": (pillow(GREY, "RGB"), LEVELS / 15),
}
for kind in ("png", "tif", "bmp"):
    IMAGES[f"bits.{kind}"] = pillow(LEVELS > 4), LEVELS > 4
    IMAGES |= {f"{m}.{kind}": (pillow(GREY, m), LEVELS / 15) for m in ("L", "P", "RGB", "RGBA")}


@pytest.mark.parametrize("name", IMAGES)
def test_black_is_low_and_white_is_high(tmp_path, name):
    write, brightness = IMAGES[name]
    write(tmp_path / name)
    found = as_seen(tmp_path / name, low=0.1, high=1)
    assert found == pytest.approx(0.1 + 0.9 * np.array(brightness), abs=1e-14)


def test_a_lossy_format_keeps_a_picture_grey(tmp_path):
    ramp = 3 * np.add.outer(np.arange(32), np.arange(48)).astype(np.uint8)
    pillow(ramp, quality=100)(tmp_path / "a.webp")
    assert as_seen(tmp_path / "a.webp") == pytest.approx(ramp / 255, abs=0.01)


@pytest.mark.parametrize("dtype", ["i1", "i2", ">i4", "f2", "f4", ">f8"])
def test_a_signed_or_float_tiff_holds_values(tmp_path, dtype):
    tiff((LEVELS - 4).astype(dtype), compression="lzw")(tmp_path / "a.tif")
    assert (as_seen(tmp_path / "a.tif") == LEVELS - 4).all()
    with pytest.raises(gg.InputError, match="holds its own values"):
        read(tmp_path / "a.tif", low=0.1, high=1)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_an_image_is_turned_as_its_tag_says(tmp_path, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    pillow(GREY, exif=exif)(tmp_path / "a.png")
    tiff(GREY, extratags=[(274, "H", 1, orientation)])(tmp_path / "a.tif")
    with Image.open(tmp_path / "a.png") as image:
        shown = np.asarray(ImageOps.exif_transpose(image)) / 255
    for path in tmp_path.iterdir():
        assert as_seen(path).tolist() == shown.tolist()


def blank_png(side):
    """The header of a large picture, with no pixels behind it."""
    chunks = [b"IHDR" + struct.pack(">IIBBBBB", side, side, 8, 0, 0, 0, 0), b"IDAT"]
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    return raw(b"\x89PNG\r\n\x1a\n" + b"".join(framed))


def cut_short(write):
    def write_a_part(path):
        write(path)
        path.write_bytes(path.read_bytes()[:-200])

    return write_a_part


NOISE = np.random.default_rng(0).integers(0, 256, (40, 40), np.uint8)
PACKED = '<GDALMetadata><Item name="SCALE" sample="0" role="scale">0.01</Item></GDALMetadata>'
REFUSED = {
    "jet.png": (lambda path: imsave(path, LEVELS, cmap="jet"), "not grey"),
    "viridis.tif": (lambda path: imsave(path, LEVELS, format="tiff"), "not grey"),
    "pages.tif": (tiff([DEEP] * 2), "2 pages"),
    "stack.tif": (tiff(np.array([DEEP] * 5), imagej=True, truncate=True), "5 pages"),
    "frames.gif": (pillow(GREY, save_all=True, append_images=[Image.new("L", (3, 2))]), "2 pages"),
    "bands.tif": (tiff([DEEP] * 2, planarconfig="separate"), "2 bands"),
    "uint32.tif": (tiff(DEEP.astype(np.uint32)), "uint32"),
    "complex.tif": (tiff(DEEP.astype(np.complex64)), "complex64"),
    "cmyk.tif": (pillow(GREY, "CMYK"), "SEPARATED"),
    "nodata.tif": (tiff(LEVELS.astype(np.int16) - 9999, **nodata("-9999")), "no data, -9999"),
    "least.tif": (tiff(np.full((2, 2), np.finfo("f4").min), **nodata("-3.40282e+38")), "no data"),
    "packed.tif": (tiff(DEEP, extratags=[(42112, "s", 0, PACKED)]), "scale or an offset"),
    "clear.png": (pillow(DEEP, transparency=300), "transparent"),
    "deep.ppm": (raw(b"P6 1 1 65535\n" + bytes(6)), "more than 8 bits"),
    "large.png": (blank_png(7100), "limit of 50,000,000"),
    "huge.png": (blank_png(20000), "limit of 50,000,000"),
    "large.tif": (tiff(None, shape=(7100, 7100), dtype="u1"), "limit of 50,000,000"),
    "large.npy": (lambda p: np.lib.format.open_memmap(p, "w+", "u1", (7100, 7100)), "limit of 50"),
    "short.tif": (cut_short(tiff(NOISE)), "damaged"),
    "short-lzw.tif": (cut_short(tiff(NOISE, compression="lzw")), "damaged"),
    "short.png": (cut_short(pillow(NOISE)), "damaged"),
    "short.jpg": (cut_short(pillow(NOISE)), "damaged"),
    "text.png": (raw(b"text"), "no image"),
    "text.npy": (raw(b"text"), "no array"),
    "other.ico": (pillow(NOISE), "binary file"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_read_rightly_is_refused_by_its_cause(tmp_path, name):
    write, words = REFUSED[name]
    write(tmp_path / name)
    with pytest.raises(gg.InputError, match=f"{name}: .*{words}"):
        read(tmp_path / name)


@pytest.mark.parametrize("name", ["time", "Time (s)", "t", "t [h]"])
def test_times_are_not_taken_for_positions(tmp_path, name):
    (path := tmp_path / "k.csv").write_text(f"{name},k\n0,1\n1,2")
    for columns in (None, (name, "k")):
        with pytest.raises(gg.InputError, match=r"holds times.*Series.*columns=\(0, 1\)"):
            gg.profiles.from_table(path, columns=columns)
    assert gg.profiles.from_table(path, columns=(0, 1))(0.5) == 1.5


def test_positions_are_not_taken_for_times(tmp_path):
    (path := tmp_path / "k.csv").write_text("depth (mm),k\n0,1\n1,2")
    with pytest.raises(gg.InputError, match=r"holds positions.*profiles\.from_table"):
        gg.Series.from_table(path)
    path.write_text("x,y\n0,1\n1,2")
    assert gg.Series.from_table(path)(0.5) == 1.5
