"""How other pipelines write their files, as data. Importing this is cheap.

To add a pipeline, add a Pipeline to PIPELINES with the fields in which it differs from the generic one.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

# What an extension holds, by its name. A weight called so may have any scale; an inverse variance has not.
SCIENCE_NAMES = ("SCI", "SCIENCE", "IMAGE")
MASK_NAMES = ("MASK", "MSK", "BPM", "DQ", "DQMASK", "FLAGS", "FLAG", "BADPIX", "QUALITY")
NOISE_NAMES: Mapping[str, Literal["weight", "inverse variance", "variance", "error"]] = {
    **dict.fromkeys(("ERR", "ERROR", "ERRORS", "SIGMA", "RMS", "UNCERT", "UNCERTAINTY"), "error"),
    **dict.fromkeys(("VARIANCE", "VAR", "STAT"), "variance"),
    **dict.fromkeys(("IVAR", "INVVAR"), "inverse variance"),
    **dict.fromkeys(("WEIGHT", "WEIGHTS", "WGT", "WHT"), "weight"),
}
OTHER_NAMES = r"PSF.*|SAMP|TIME|AREA|CON|CTX|VAR_.*|D2IMARR|WCSDVARR|SKY|BKG|BACKGROUND|EXP|NUM|THUMB.*|PREVIEW"
UNCERTAINTY_TYPES: Mapping[str, Literal["inverse variance", "variance", "error"]] = {
    "STDDEVUNCERTAINTY": "error",
    "VARIANCEUNCERTAINTY": "variance",
    "INVERSEVARIANCE": "inverse variance",
}

# Masks that name their own bits, as those of LSST and Pan-STARRS do: the names that leave a pixel good.
HARMLESS_PLANES = (
    "DETECTED|DETECTED_NEGATIVE|NOT_DEBLENDED|BRIGHT_OBJECT|CROSSTALK|CLIPPED|REJECTED|INEXACT_PSF|SENSOR_EDGE"
    "|FAKE|INJECTED.*|STARCORE|CONV.POOR|BURNTOOL"
)
SATURATED_PLANES = "SAT|SATURATED"

# What a zero point refers to, by its keyword. None: either is in use.
ZEROPOINT_PER: Mapping[str, Literal["frame", "second"] | None] = {
    **dict.fromkeys(("MAGZP", "MAGZERO", "PHOTZP"), "frame"),
    **dict.fromkeys(("L1ZP", "IMAGEZPT", "FPA.ZP", "MAGZPT", "PHOT_C", "ZMAG"), "second"),
    **dict.fromkeys(("ZP", "ZEROPT", "ZEROPNT", "ZPT", "ZP_AB", "SEXMGZPT"), None),
}
SEEING_UNITS: Mapping[str, Literal["pixel", "arcsec"] | None] = {
    "L1FWHM": "arcsec",
    "FWHM": "pixel",
    "SEEING": None,
    "PSF_FWHM": None,
    "FWHMSEX": "arcsec",
    "MEDFWHM": None,
    "CHIP.SEEING": None,
}
PIXEL_SCALE_KEYWORDS = ("PIXSCALE", "PIXSCAL1", "SECPIX", "SECPIX1", "IM_SCALE")  # arcseconds


@dataclass(frozen=True)
class Sidecar:
    """A file beside the frame: its name is the frame's with the expression `old` replaced by `new`."""

    holds: Literal["psf", "mask", "weight", "variance"]
    old: str
    new: str
    known_by: str  # an expression found in the name of any such file


@dataclass(frozen=True)
class Pipeline:
    """Keywords are tried in order, in the image's header and then in the primary one."""

    name: str
    # It is recognised if all the keywords of one of these match: "" stands for any value, None for no such keyword.
    signs: tuple[Mapping[str, str | None], ...] = ()
    file_names: str = ""  # or, failing any pipeline's signs, if this expression is found in the file's name
    zeropoint: tuple[str, ...] = tuple(ZEROPOINT_PER)
    fixed_zeropoint: float | None = None
    gain: tuple[str, ...] = ("EGAIN", "CVF", "GAIN", "GAINA+GAINB", "CELL.GAIN", "EFFGAIN", "GAINEFF", "CCDGAIN")
    # The lowest of these is taken.
    saturation: tuple[str, ...] = (
        *("SATURATE", "SATURVAL", "SATURATA", "SATURATB", "MAXLIN", "ESATUR"),
        *("SATLEVEL", "SATLEV", "SATUR", "CELL.SATURATION"),
    )
    fills_16_bits: bool = False  # unsigned pixels saturate at the top of their range, if not below
    seeing: tuple[str, ...] = tuple(SEEING_UNITS)
    seeing_unit: Literal["pixel", "arcsec"] | None = None
    exposure: tuple[str, ...] = (
        *("EXPTIME", "EXPOSURE", "XPOSURE", "EFFEXPTM", "AEXPTIME", "LIVETIME"),
        *("EXP_TIME", "ITIME", "INTTIME", "TEXPTIME"),
    )
    time_scale: str = "UTC"  # where TIMESYS is missing
    bad_bits: int | None = None  # None: any
    harmless_planes: str = HARMLESS_PLANES
    saturated_bits: int = 0
    saturated_code_from: tuple[str, tuple[int, ...], int] | None = None  # keyword, version, and the code from then on
    detectors: tuple[tuple[str, int, int], ...] = ()  # how "INSTRUME/DETECTOR" starts, its bad and its saturated bits
    mask_nan_is_zero: bool = False
    nominal_scale: str = ""  # its frames need their pixels' areas, in units of this keyword's arcseconds squared
    weight_is_inverse_variance: bool = False
    sidecars: tuple[Sidecar, ...] = ()


def _bits(*numbers: int) -> int:
    return sum(1 << number for number in numbers)


_SUFFIX = r"\.fits(\.\w+)?$"

GENERIC = Pipeline("generic")
PIPELINES = (
    GENERIC,
    # Mask planes: dp1.lsst.io/products/images/mask_planes.html. Layout and FLUXMAG0: lsst/afw, ExposureInfo.cc.
    Pipeline(
        "lsst",
        signs=({"EXTTYPE": "IMAGE"}, {"FLUXMAG0": ""}),
        # Its MAGZERO is per second, and stays as it was when the pixels are calibrated.
        zeropoint=tuple(keyword for keyword in ZEROPOINT_PER if keyword != "MAGZERO"),
        time_scale="TAI",
        weight_is_inverse_variance=True,
    ),
    # File names: irsa.ipac.caltech.edu/docs/program_interface/ztf_metadata.html. The bits are as other readers quote
    # them from the masks' headers; ZTF's Explanatory Supplement, which defines them, was not at hand.
    Pipeline(
        "ztf",
        signs=({"INSTRUME": "ZTF.*"}, {"ORIGIN": "Zwicky.*"}),
        file_names="_sciimg",
        seeing=("SEEING",),
        seeing_unit="pixel",
        bad_bits=_bits(0, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12),
        saturated_bits=_bits(8),
        sidecars=(
            Sidecar("mask", "sciimg", "mskimg", r"_mskimg\."),
            Sidecar("psf", "sciimg", "sciimgdaopsfcent", r"_sciimgdaopsfcent\."),
            Sidecar("mask", "scimrefdiffimg", "mskimg", r"_mskimg\."),
            Sidecar("psf", "scimrefdiffimg", "diffimgpsf", r"_diffimgpsf\."),
        ),
    ),
    # Frames' names: www.ptf.caltech.edu/page/file_naming. The masks' names, and the bits as their headers list them:
    # legacysurvey/legacypipe, py/legacypipe/ptf.py.
    Pipeline(
        "ptf",
        signs=({"INSTRUME": "PTF.*"}, {"ORIGIN": "Palomar Transient.*"}),
        zeropoint=("MAGZP", "IMAGEZPT"),
        seeing=("SEEING",),
        seeing_unit="pixel",
        bad_bits=_bits(0, 2, 4, 5, 6, 7, 8, 9, 10, 11, 12),
        saturated_bits=_bits(8),
        sidecars=(Sidecar("mask", "_scie_", "_mask_", r"^PTF_.*_mask_"),),
    ),
    # LCOGT/banzai: docs/overview.rst for the mask and the unit; utils/photometry_utils.py for L1ZP, per second.
    Pipeline("lco", signs=({"ORIGIN": "LCO.*"}, {"L1FWHM": ""}, {"L1ZP": ""}), saturated_bits=2),
    Pipeline(
        "des",
        signs=(  # the community pipeline, known by PLVER, passes on some of its keywords
            {"DES_EXT": "", "PLVER": None, "WCSCAL": None},
            {"EUPSPROD": "", "PLVER": None},
            {"INSTRUME": "DECam", "EXTNAME": "SCI", "PLVER": None},
        ),
        file_names="_immasked",
        bad_bits=2015,
        saturated_bits=2,
        weight_is_inverse_variance=True,
    ),
    Pipeline(
        "decam",
        signs=({"INSTRUME": "DECam"}, {"PLVER": "", "PRODTYPE": ""}),
        file_names="_o[ok]i_",
        saturated_bits=2,
        saturated_code_from=("PLVER", (3, 5), 3),
        weight_is_inverse_variance=True,
        sidecars=(
            Sidecar("weight", "_o[ok]i_", "_oow_", "_oow_"),
            Sidecar("mask", "_o[ok]i_", "_ood_", "_ood_"),
            Sidecar("psf", rf"\.(\w+){_SUFFIX}", r"-\1-psfex.fits", r"-psfex\.fits"),
            Sidecar("psf", rf"(\.\w+)?{_SUFFIX}", "-psfex.fits", r"-psfex\.fits"),
        ),
    ),
    # Bits: "PS1 Pixel flags in Image Table Data", outerspace.stsci.edu/display/PANSTARRS.
    Pipeline(
        "ps1",
        signs=({"FPA.ZP": ""}, {"FPA.TELESCOPE": "PS1"}, {"PSCAMERA": ""}),
        time_scale="TAI",
        bad_bits=0x2F7F,
        harmless_planes=HARMLESS_PLANES + "|SUSPECT",
        saturated_bits=0x20,
        mask_nan_is_zero=True,  # in cutouts
        sidecars=(Sidecar("variance", _SUFFIX, ".wt.fits", r"\.wt\.fits"),),
    ),
    # The data model of "frame", dr16.sdss.org/datamodel: nanomaggies, with the calibration applied and the sky removed.
    Pipeline("sdss", signs=({"NMGY": ""},), zeropoint=(), fixed_zeropoint=22.5, gain=(), time_scale="TAI"),
    # Bits: spacetelescope/hstcal, acsdq.h and wf3dq.h; www.stsci.edu/hst/wfpc2/analysis/WFPC2_flags.html.
    # Areas: www.stsci.edu/hst/instrumentation/acs/data-analysis/pixel-area-maps; stsci.skypac, pamutils.py.
    Pipeline(
        "hst",
        signs=({"TELESCOP": "HST"}, {"PHOTFLAM": "", "PHOTPLAM": ""}),
        gain=(),  # CCDGAIN has been applied
        bad_bits=0xFFFF - 64,  # a warm pixel is usable
        saturated_bits=256 + 2048,
        detectors=(
            ("WFC3/IR", 0xFFFF - 64 - 1024 - 2048, 256),  # the fit of the ramp has dealt with these two
            ("WFPC2", 0xFFFF - 1024, 8),  # a repaired warm pixel
        ),
        nominal_scale="IDCSCALE",
    ),
    # Bits: spacetelescope/stdatamodels, dqflags.py. Unit and areas: spacetelescope/jwst, docs/jwst/photom/main.rst.
    Pipeline(
        "jwst",
        signs=({"TELESCOP": "JWST"}, {"PIXAR_SR": ""}),
        gain=("EFFGAIN",),
        exposure=("XPOSURE", "EFFEXPTM", "EXPTIME"),
        bad_bits=_bits(0, 9),
        saturated_bits=_bits(1),
    ),
    Pipeline(
        "amateur",
        signs=(
            *(
                {keyword: r".*(MaxIm|N\.I\.N\.A|Siril|ZWO|ASI|SharpCap|Sequence Gen|Astro Photography|Ekos|KStars).*"}
                for keyword in ("SWCREATE", "CREATOR", "PROGRAM")
            ),
            {"BAYERPAT": ""},
            {"EGAIN": ""},
            {"XPIXSZ": "", "OFFSET": ""},
        ),
        gain=("EGAIN", "CVF"),  # GAIN is a camera setting
        fills_16_bits=True,
    ),
)
PIPELINE_NAMES = tuple(pipeline.name for pipeline in PIPELINES)
