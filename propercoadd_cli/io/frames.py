"""From a frame's name to what its files say of it. No pixel is read but those of the PSF."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from astropy.wcs import WCS

from propercoadd_cli.errors import CoaddError, UnusableFrame
from propercoadd_cli.io.areas import PixelAreas, area_map
from propercoadd_cli.io.cards import BLOCK, Cards
from propercoadd_cli.io.chips import Chip, find_chips, refuse_cube
from propercoadd_cli.io.companions import Companions
from propercoadd_cli.io.distortion import PV_TERMS, unread_distortion
from propercoadd_cli.io.earlier_coadds import read_earlier_coadd
from propercoadd_cli.io.hdus import Hdu, Unreadable, is_coadd, is_speckle_coadd, label, open_fits, read_hdus
from propercoadd_cli.io.head import overlay, read_head
from propercoadd_cli.io.inheritance import with_primary
from propercoadd_cli.io.keywords import Keywords, recognise
from propercoadd_cli.io.names import is_fits_name, split_name
from propercoadd_cli.io.notes import Notes
from propercoadd_cli.io.pixels import FramePixels, blaming
from propercoadd_cli.io.planes import Plane
from propercoadd_cli.io.sidecars import is_sidecar
from propercoadd_cli.io.wcs import WCS_KEYWORDS, has_lookups, read_wcs
from propercoadd_cli.io.zeropoints import read_photometry
from propercoadd_cli.model.frame import Frame
from propercoadd_cli.model.given import Given
from propercoadd_cli.model.layout import Grid
from propercoadd_cli.model.options import Reading
from propercoadd_cli.model.sky import pixel_scale


def read_frames(
    name: str, reading: Reading, given: Given | None = None, keywords: Sequence[str] = ()
) -> list[Frame | UnusableFrame]:
    """One Frame for each science chip that `name` stands for.

    Raises UnusableFrame, except for a fault in one of several chips: that takes the chip's place in the list.
    """
    path, extension = split_name(name)
    given = given or Given()
    with blaming(name):
        hdus = read_hdus(path)
        if is_speckle_coadd(hdus):
            raise Unreadable("was made by `propercoadd speckle`; give that command all the cubes at once instead")
        if is_coadd(hdus):
            return [read_earlier_coadd(name, extension, hdus, given, keywords)]
        if extension is None and is_sidecar(path, Reading()):
            raise Unreadable("is, by its name, the mask, weight or PSF of a frame; if it is an image, add [EXT] to it")
        # Extensions that the table names are no more science than those that options name.
        planes = given.weight or given.variance_map or given.error_map
        places = {"psf_from": given.psf, "mask_from": given.mask, "weight_from": planes}
        in_effect = replace(reading, **{option: place for option, place in places.items() if place})  # type: ignore[arg-type]
        chips, warnings = find_chips(hdus, extension or reading.extension, in_effect)
    scanned = {path: hdus}
    frames: list[Frame | UnusableFrame] = []
    for chip in chips:
        file_name = name if extension is None else name[: name.rindex("[")]
        chip_name = name if len(chips) == 1 else f"{file_name}[{label(chip.hdu, hdus)}]"
        try:
            with blaming(chip_name):
                frames.append(_read_chip(chip_name, chip, scanned, reading, given, keywords, Notes({}, [*warnings])))
        except UnusableFrame as fault:
            if len(chips) == 1:
                raise
            frames.append(fault)
    return frames


def read_grid(path: Path | str) -> Grid:
    """The pixel grid of a FITS image, of a header without data, or of a `.head` file."""
    file, extension = split_name(str(path))
    notes = Notes()
    try:
        cards, axes, hdus = _grid_header(file, extension)
        wcs = read_wcs(cards, axes, notes, hdus=hdus)
        if wcs is None:
            raise Unreadable(notes.warnings[-1] if notes.warnings else "has no WCS")
        if unread := unread_distortion(cards):
            raise Unreadable(f"has a distortion in {unread}, which is not read; use --reference")
        if has_lookups(wcs):
            raise Unreadable("has look-up tables in its WCS, which a coadd's header cannot hold; use --reference")
    except Unreadable as error:
        raise CoaddError(f"{path}: cannot serve as --grid: {error}.") from None
    width, height = wcs.pixel_shape
    return Grid((height, width), wcs)


def _read_chip(
    name: str,
    chip: Chip,
    scanned: dict[Path, list[Hdu]],
    reading: Reading,
    given: Given,
    group_by: Sequence[str],
    notes: Notes,
) -> Frame:
    hdu, hdus = chip.hdu, scanned[chip.hdu.path]
    cards = with_primary(hdu, hdus[0], notes)
    _refuse_other_images(hdu, cards, reading)
    image = Plane.of(hdu)
    pipeline = recognise(cards, hdu.path.name, reading.pipeline)
    companions = Companions(chip, scanned, reading, given, notes)
    head, head_name = companions.head(pipeline) or (None, "")
    if head is not None:
        cards = overlay(head, cards)

    # SCAMP writes its polynomial under a TAN label, so in a .head file that is no reinterpretation.
    is_scamps = head is not None and reading.distortion == "auto" and bool(head.matching(PV_TERMS))
    wcs = read_wcs(cards, hdu.axes, notes, prefer="pv" if is_scamps else reading.distortion, hdus=hdus)
    scale = None if wcs is None else pixel_scale(wcs)
    wcs = _unless_failed(wcs, cards, notes)
    if wcs is not None:
        notes.origins["alignment"] = f"WCS of {head_name}" if head and head.matching(WCS_KEYWORDS) else "WCS"

    keywords = Keywords(cards, pipeline, reading, given, notes)
    photometry = read_photometry(keywords, head, hdus, scale)
    if photometry.origin:
        notes.origins["zeropoint"] = photometry.origin
    psf = companions.psf(cards, pipeline)
    seeing, seeing_origin = keywords.seeing(scale)
    if psf is None and seeing_origin:
        notes.origins["psf"] = seeing_origin
    mask, noise = companions.mask(cards, pipeline), companions.noise(pipeline)
    sky, variance, saturation = keywords.sky(), keywords.variance(), keywords.saturation(hdu)
    obeyed = _set_by_user(reading, given, uses_plane=variance is None)
    source = FramePixels(name, image, mask, noise and (noise.plane, noise.kind), reading.keep_zeros, variance)
    sigma_is_relative = noise is not None and noise.is_relative
    if (relative := area_map(wcs, keywords)) is not None:
        areas = PixelAreas(relative, sky, variance, saturation)
        if saturation is not None:
            notes.origins["saturation"] += f", {saturation:g} as stored"
        # One variance for the stored values becomes a plane.
        sigma_is_relative &= variance is None
        source, variance, saturation = replace(source, areas=areas), None, areas.ceiling
    return Frame(
        name=name,
        shape=image.shape,
        source=source,
        files=tuple(companions.files),
        parts=tuple(companions.parts),
        wcs=wcs,
        has_unlabelled_sip=notes.has_unlabelled_sip,
        psf=psf,
        zeropoint=photometry.zeropoint,
        flux_scale=photometry.flux_scale,
        sky=sky,
        variance=variance,
        sigma_is_relative=sigma_is_relative,
        gain=keywords.gain(),
        saturation=saturation,
        seeing=seeing,
        exposure_time=keywords.exposure,
        start=keywords.start(),
        filter=keywords.filter(),
        target=keywords.target(),
        keywords=keywords.labels(group_by),
        origins=notes.origins,
        obeyed=obeyed,
        warnings=tuple(notes.warnings),
    )


def _set_by_user(reading: Reading, given: Given, *, uses_plane: bool) -> frozenset[str]:
    """An option that only names a keyword leaves the value the file's."""
    sources = {
        "sky": (given.sky,),
        "variance": (given.variance_map, given.error_map, reading.weight_from) if uses_plane else (given.variance,),
        "gain": (given.gain, reading.gain),
        "saturation": (given.saturation, reading.saturation),
        "psf": (given.psf, reading.psf_from),
        "zeropoint": (given.zeropoint, given.flux_scale),
    }
    return frozenset(name for name, values in sources.items() if any(value is not None for value in values))


def _refuse_other_images(hdu: Hdu, cards: Cards, reading: Reading) -> None:
    refuse_cube(hdu)
    pattern = cards.text("BAYERPAT") or cards.text("COLORTYP")
    if not reading.monochrome and len(pattern) >= 4 and set(pattern.upper()) <= set("RGBCMY"):
        raise Unreadable(
            f"is a raw Bayer mosaic ({pattern}); split it into its colours and coadd each, "
            "or give --monochrome if it is binned or the camera has no colour filter"
        )
    product = cards.text("PRODTYPE").lower()
    if product in ("wtmap", "dqmask", "expmap") and hdu.cards.text("EXTNAME") != "SCI":
        raise Unreadable(f"is a weight or mask (PRODTYPE {product}), not a science image")


def _unless_failed(wcs: WCS | None, cards: Cards, notes: Notes) -> WCS | None:
    """BANZAI leaves a nominal WCS where its fit failed. DECam's WCSCAL is no such sign: its WCS is often refitted."""
    if wcs is not None and (code := cards.number("WCSERR")):
        notes.warn(f"its WCS is ignored: WCSERR = {code:g} says that the fit failed")
        return None
    return wcs


def _ends_with_header(path: Path) -> bool:
    """As SWarp's HEADER_ONLY leaves a file."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - BLOCK, 0))
        return file.read().rstrip().endswith(b"END")


def _grid_header(path: Path, extension: str | None) -> tuple[Cards, tuple[int, ...], list[Hdu]]:
    with open_fits(path) as file:
        start = file.read(BLOCK)
    if start.startswith(b"SIMPLE") and b"\n" not in start[:82]:
        try:
            hdus = read_hdus(path)
        except Unreadable:
            if is_fits_name(path) and not _ends_with_header(path):
                raise
            hdus = []  # a header saved without its data
        if any(hdu.is_image for hdu in hdus):
            chips, _ = find_chips(hdus, extension or ("R" if is_coadd(hdus) else None), Reading())
            if len(chips) > 1:
                raise Unreadable(f"has {len(chips)} chips; pick one as FILE[EXT]")
            refuse_cube(chips[0].hdu)
            return with_primary(chips[0].hdu, hdus[0], Notes()), chips[0].hdu.axes, hdus
    cards = read_head(path)[0]
    width, height = (cards.integer(f"NAXIS{n}") or cards.integer(other) for n, other in ((1, "IMAGEW"), (2, "IMAGEH")))
    if width is None or height is None or not 1 < min(width, height) <= max(width, height) < 2**31:
        raise Unreadable("has no valid NAXIS1 and NAXIS2")
    return cards, (width, height), []
