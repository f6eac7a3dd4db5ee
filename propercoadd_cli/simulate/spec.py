"""What a simulated stack is made of. Importing this is cheap."""

from dataclasses import dataclass

from propercoadd_cli.errors import CoaddError

GIVEN_VALUES = ("wcs", "psf", "zeropoint", "sky", "variance", "mask", "gain")

Range = tuple[float, float]


@dataclass(frozen=True)
class StackSpec:
    """Lengths are in pixels of frame 0, and levels in stored units. Each frame draws its own value from a Range."""

    frames: int = 5
    shape: tuple[int, int] = (200, 240)
    seed: int = 1

    fwhm: Range = (2.5, 4.5)
    beta: float = 3.5  # of the Moffat profile; smaller gives wider wings
    ellipticity: float = 0.1  # the largest 1 - b/a
    lopsidedness: float = 0.0  # the share of the light in a second image, 0.7 FWHM to one side
    psf_variation: float = 0.0  # the FWHM changes by this share from a frame's centre to its edge

    star_density: float = 1200.0  # in a million pixels
    flux: Range = (200.0, 100_000.0)  # at transparency 1; faint stars are the more common
    star_spacing: float = 0.0  # no two random stars are nearer
    extra_stars: tuple[tuple[float, float, float], ...] = ()  # (x, y, flux); they come first in the truth
    galaxy_flux: float = 0.0
    galaxy_radius: float = 15.0  # the scale length of an exponential disc
    zeropoint: float = 25.0  # at transparency 1

    transparency: Range = (0.7, 1.0)
    sky: Range = (200.0, 400.0)
    gradient: float = 0.0  # the sky changes by this share from a frame's centre to its edge
    gain: float = 2.0
    read_noise: float = 5.0  # electrons
    source_noise: bool = True  # False leaves out the sources' photon noise, as the paper does

    dither: float = 6.0  # the largest shift along each axis
    whole_pixels: bool = False  # round the dithers
    rotation: float = 0.0  # the largest, degrees
    flips: bool = False  # every second frame is turned by 180 degrees
    mirrors: bool = False  # every third frame is mirrored
    pixel_scales: tuple[float, ...] = (0.5,)  # arcseconds; the frames take them in turn
    tiles: tuple[int, int] = (1, 1)  # rows and columns of pointings; the frames visit them in turn
    tile_overlap: float = 0.15  # of a frame's side
    centre: tuple[float, float] = (150.0, 30.0)  # RA and Dec of frame 0's centre, degrees

    cosmic_rays: int = 0  # in each frame
    trails: int = 0  # in the whole stack
    hot_pixels: int = 0  # these and the next two keep their places on the detector
    cold_pixels: int = 0
    dead_columns: int = 0
    saturation: float | None = None
    integer: bool = False  # store unsigned 16-bit numbers

    gives: tuple[str, ...] = GIVEN_VALUES  # what the files state
    wcs_error: float = 0.0  # how far off the stated WCS is, in every frame but frame 0
    nights: int = 1
    filter: str = "r"

    def __post_init__(self) -> None:
        if unknown := sorted(set(self.gives) - set(GIVEN_VALUES)):
            raise CoaddError(f"A file cannot give {unknown[0]!r}. Choose from {', '.join(GIVEN_VALUES)}.")
        if not 1 <= self.nights <= self.frames:
            raise CoaddError(f"{self.frames} frames cannot be spread over {self.nights} nights.")
        for low, high in (self.fwhm, self.flux, self.transparency, self.sky):
            if low > high:
                raise CoaddError(f"The range {low:g},{high:g} must begin with its lower end.")
        if self.beta <= 1:
            raise CoaddError(f"A Moffat profile with beta {self.beta:g} has no finite flux. Choose a beta above 1.")


@dataclass(frozen=True)
class CubeSpec:
    """Short exposures of a pair. The defaults are the paper's: COU 1049 on a 40 cm telescope."""

    frames: int = 3000
    shape: tuple[int, int] = (128, 128)
    seed: int = 1

    pixel_scale: float = 0.13  # arcseconds
    resolution: float = 0.3  # lambda / D, arcseconds
    d_over_r0: float = 5.0
    obstruction: float = 0.0  # the secondary mirror's share of the diameter
    wander: float = 0.0  # the amplitude of a slow tracking error, pixels

    # (separation in arcseconds, position angle in degrees from +y towards -x, magnitude difference)
    companions: tuple[tuple[float, float, float], ...] = ((0.7, 60.0, 0.35),)
    photons: float = 3000.0  # in one frame, from the primary and its companions together
    reference_offset: tuple[float, float] | None = None  # pixels from the primary to a single star...
    reference_photons: float = 10_000.0  # ...that is seen through the same air

    gain: float = 1.0  # electrons per stored unit
    read_noise: float = 1.0  # electrons
    bias: float = 100.0  # stored units
    multiplying: bool = False  # an EMCCD: each electron gives an exponentially distributed signal
    cosmic_rays: int = 0  # in the whole cube
    hot_pixels: int = 0
