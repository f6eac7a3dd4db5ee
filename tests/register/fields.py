"""Star lists with known truth, as measurement would hand them over. No pixels are drawn."""

from dataclasses import dataclass, replace

import numpy as np
from astropy.wcs import WCS, Sip

from propercoadd_cli.model.frame import Frame
from propercoadd_cli.model.layout import Placement
from propercoadd_cli.model.measurement import Measurement, Stars
from propercoadd_cli.model.mesh import Mesh
from propercoadd_cli.model.options import Options
from propercoadd_cli.model.psf import PolynomialPsf
from propercoadd_cli.register.layout import lay_out

SHAPE = (800, 1000)
CENTRE = (0.02, 41.0)  # the frames lie astride RA 0
FLUX_ERROR = 20.0
_OFFSETS = np.arange(-7, 8)
PSF = PolynomialPsf.constant(np.exp(-(_OFFSETS**2 + _OFFSETS[:, None] ** 2) / 3.2))


def tan(shift=0j, angle=0.0, scale=1.0, mirrored=False, centre=CENTRE, shape=SHAPE, distortion=0.0):
    """A WCS whose middle is `shift` pixels from `centre`. `distortion` is in pixels, 500 from the middle."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = [axis + ("-SIP" if distortion else "") for axis in ("RA---TAN", "DEC--TAN")]
    wcs.wcs.crval = centre
    wcs.wcs.crpix = [(shape[1] + 1) / 2 - shift.real, (shape[0] + 1) / 2 - shift.imag]
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    turn = np.array([[cos, -sin], [sin, cos]]) @ np.diag([-1 if mirrored else 1, 1])
    wcs.wcs.cd = np.diag([-1, 1]) * scale / 3600 @ turn
    if distortion:
        wcs.wcs.crval = tan(shift, angle, scale, mirrored, centre, shape).pixel_to_world_values(*middle(shape))
        wcs.wcs.crpix = np.add(middle(shape), 1)
        a, b = np.zeros((2, 4, 4))
        a[3, 0] = a[1, 2] = b[2, 1] = b[0, 3] = distortion / 500**3
        a[2, 0], b[1, 1] = 0.2 * distortion / 500**2, -0.3 * distortion / 500**2
        wcs.sip = Sip(a, b, None, None, wcs.wcs.crpix)
    wcs.wcs.set()
    return wcs


def middle(shape):
    return (shape[1] - 1) / 2, (shape[0] - 1) / 2


@dataclass(frozen=True)
class Shot:
    frame: Frame
    measurement: Measurement
    truth: WCS
    transparency: float

    def stating(self, **values):
        return replace(self, frame=replace(self.frame, **values))


class Sky:
    def __init__(self, seed=0, per_frame=300, reach=900, centre=CENTRE):
        self.rng = np.random.default_rng(seed)
        count = round(per_frame * (2 * reach) ** 2 / (SHAPE[0] * SHAPE[1]))
        x, y = self.rng.uniform(-reach, reach, (2, count)) + np.array(middle(SHAPE))[:, None]
        self.ra, self.dec = tan(centre=centre).pixel_to_world_values(x, y)
        self.flux = 10 ** (2 + 3 * self.rng.uniform(size=count) ** 2)
        self.taken = 0

    def shoot(self, truth, *, shape=SHAPE, transparency=1.0, zeropoint=True, spurious=0, hot=(), factors=1.0):
        """A frame that states its true WCS. `hot` are fixed sources at those pixels; `factors` change the stars."""
        rng = self.rng
        x, y = truth.wcs_world2pix(self.ra, self.dec, 0)
        near = (abs(x - shape[1] / 2) < 0.6 * shape[1]) & (abs(y - shape[0] / 2) < 0.6 * shape[0])
        z = np.zeros(0, complex)
        if near.any():
            z = np.array([1, 1j]) @ truth.all_world2pix(self.ra[near], self.dec[near], 0, tolerance=1e-7)
        flux = (self.flux * factors)[near] * transparency
        z = np.concatenate([z, rng.uniform(0, shape[1], spurious) + 1j * rng.uniform(0, shape[0], spurious), hot])
        flux = np.concatenate([flux, 10 ** rng.uniform(2, 5, spurious), np.geomspace(3e3, 2e5, len(hot))])
        flux_error = np.sqrt(FLUX_ERROR**2 + flux)
        error = 1.8 * flux_error / np.maximum(flux, 1.0)
        z = z + error * (rng.normal(size=len(z)) + 1j * rng.normal(size=len(z)))
        flux = flux + flux_error * rng.normal(size=len(z))
        seen = (flux > 5 * FLUX_ERROR) & (z.real > 3) & (z.real < shape[1] - 4) & (z.imag > 3) & (z.imag < shape[0] - 4)
        order = np.flatnonzero(seen)[np.argsort(-flux[seen])]
        stars = Stars(*(part[order] for part in (z.real, z.imag, error, flux, flux_error, seen)))
        noise = Mesh.constant(FLUX_ERROR * np.linalg.norm(PSF.planes))
        fwhm = 2.2 if len(hot) else 3.0  # hot pixels pass for clean stars only where stars are sharp
        measurement = Measurement(Mesh.constant(0), noise, None, PSF, fwhm, 0.0, np.inf, stars)
        magnitude = 25 + 2.5 * np.log10(transparency) if zeropoint else None
        frame = Frame(f"frame{self.taken}.fits", shape, None, wcs=truth, zeropoint=magnitude, exposure_time=60.0)
        self.taken += 1
        return Shot(frame, measurement, truth, transparency)


def place(shots, reference=0, stacked=None, grid=None, **options):
    frames, measurements = [shot.frame for shot in shots], [shot.measurement for shot in shots]
    stacked = stacked or [True] * len(shots)
    return lay_out(frames, measurements, Options(**options), reference=reference, stacked=stacked, grid=grid)


def warp_error(placement, shot, output):
    """The worst error over the frame, in its pixels, if the output grid lies on the sky as the WCS `output` says."""
    assert isinstance(placement, Placement), placement
    rows, columns = shot.frame.shape
    x, y = (part.ravel() for part in np.meshgrid(np.linspace(0, columns - 1, 14), np.linspace(0, rows - 1, 12)))
    on_grid = output.all_world2pix(*shot.truth.all_pix2world(x, y, 0), 0, tolerance=1e-7, maxiter=60)
    return np.hypot(*(placement.warp.at(*on_grid) - [x, y])).max()


def worst_error(layout, shots, output=None):
    output = output or layout.grid.wcs
    return max(warp_error(placement, shot, output) for placement, shot in zip(layout.placements, shots, strict=True))
