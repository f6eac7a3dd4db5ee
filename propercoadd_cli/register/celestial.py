"""Between a header's WCS and a Transform."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from astropy.wcs import WCS, Sip

from propercoadd_cli.model.box import Box
from propercoadd_cli.model.sky import celestial_frame
from propercoadd_cli.register.transform import POSE_TOLERANCE, Transform, fit_affine, lattice, sample_bend

if TYPE_CHECKING:
    from astropy.coordinates import BaseCoordinateFrame

# Of the angle between an image's centre and its corners: a tangent plane serves to 60 degrees.
MIN_COSINE = 0.5
MAX_SIP_ORDER = 5
# No camera's distortion stretches pixels by more, and beyond it the inverse stops converging.
MAX_STRETCH = 0.6


class System(NamedTuple):
    """A celestial coordinate system, as a header names it."""

    longitude: str
    latitude: str
    radesys: str
    equinox: float | None

    @classmethod
    def of(cls, wcs: WCS) -> System:
        wcs.wcs.set()
        equinox = None if np.isnan(wcs.wcs.equinox) or wcs.wcs.radesys == "ICRS" else float(wcs.wcs.equinox)
        return cls(wcs.wcs.lngtyp, wcs.wcs.lattyp, wcs.wcs.radesys, equinox)

    def frame(self) -> BaseCoordinateFrame:
        return celestial_frame(self.blank_wcs())

    def blank_wcs(self, suffix: str = "") -> WCS:
        wcs = WCS(naxis=2)
        wcs.wcs.ctype = [f"{axis:-<4}-TAN{suffix}" for axis in (self.longitude, self.latitude)]
        wcs.wcs.cunit = ["deg", "deg"]
        wcs.wcs.radesys = self.radesys
        if self.equinox is not None:
            wcs.wcs.equinox = self.equinox
        return wcs


def transform_of(wcs: WCS, box: Box, system: System) -> Transform | None:
    """None where the WCS gives no sound direction for some of the box, or its system cannot be converted."""
    z = lattice(box, 5)
    try:
        vectors = _directions(wcs, z, system)
        axes = _tangent_axes(vectors[len(z) // 2])
        east, north, along = axes @ vectors.T
        if not np.all(along > MIN_COSINE):
            return None
        plane = (east + 1j * north) / along
        if not wcs.has_distortion:
            transform = Transform(box, axes.T @ _fit_homography(z, plane))
            if abs(transform.sky_to_flat(vectors) - z).max() < POSE_TOLERANCE / 10:
                return transform
        transform = Transform(box, axes.T @ fit_affine(z, plane))
        bend = sample_bend(lambda z: transform.sky_to_flat(_directions(wcs, z, system)) - z, box, POSE_TOLERANCE)
    except (ValueError, np.linalg.LinAlgError):
        return None
    transform = Transform(box, transform.matrix, bend)
    return (
        transform if all(np.isfinite(mesh.values).all() for mesh in bend) and transform.stretch < MAX_STRETCH else None
    )


def wcs_of(transform: Transform, system: System, max_order: int = MAX_SIP_ORDER) -> WCS:
    """A TAN projection that follows the transform, with the fewest SIP terms that it takes."""
    z = lattice(transform.box, 21)
    vectors = transform.to_sky(z)
    # The plane of the transform's own flat places: about its normal, a transform with no bend needs no SIP.
    normal = np.cross(transform.matrix[:, 0], transform.matrix[:, 1])
    normal *= np.sign(normal @ transform.centre) / np.linalg.norm(normal)
    axes = _tangent_axes(normal if transform.bend is None else transform.centre)
    east, north, along = axes @ vectors.T
    plane = np.degrees(east / along) + 1j * np.degrees(north / along)
    origin = transform.to_pixels(axes[2:])[0]
    u, v = (z - origin).real / transform.half_diagonal, (z - origin).imag / transform.half_diagonal
    for order in range(1, max_order + 1):
        powers = [(degree - j, j) for degree in range(1, order + 1) for j in range(degree + 1)]
        design = np.column_stack([u**i * v**j for i, j in powers])
        terms = np.linalg.lstsq(design, plane, rcond=None)[0]
        if abs(design @ terms - plane).max() < 2 * POSE_TOLERANCE * np.degrees(transform.scale):
            break
    terms /= transform.half_diagonal ** np.sum(powers, axis=1)
    wcs = system.blank_wcs("-SIP" if order > 1 else "")
    x, y, height = axes[2]
    wcs.wcs.crval = [np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(height, np.hypot(x, y)))]
    wcs.wcs.lonpole = 180.0  # the default is another on the pole itself
    wcs.wcs.crpix = [origin.real + 1, origin.imag + 1]
    wcs.wcs.cd = [terms[:2].real, terms[:2].imag]
    if order > 1:
        a, b = np.zeros((2, order + 1, order + 1))
        index = tuple(np.transpose(powers[2:]))
        a[index], b[index] = np.linalg.solve(wcs.wcs.cd, [terms[2:].real, terms[2:].imag])
        wcs.sip = Sip(a, b, None, None, wcs.wcs.crpix)
    wcs.wcs.set()
    return wcs


def has_tables(wcs: WCS) -> bool:
    return any(table is not None for table in (wcs.cpdis1, wcs.cpdis2, wcs.det2im1, wcs.det2im2))


def cut_to(wcs: WCS, box: Box) -> WCS:
    """The WCS of an image that holds `box`."""
    cut = wcs.deepcopy()
    corner = np.array([box.x0, box.y0])
    cut.wcs.crpix = wcs.wcs.crpix - corner
    if wcs.sip is not None:
        cut.sip = Sip(wcs.sip.a, wcs.sip.b, wcs.sip.ap, wcs.sip.bp, wcs.sip.crpix - corner)
    cut.pixel_shape = box.shape[::-1]
    cut.wcs.set()
    return cut


def _directions(wcs: WCS, z: np.ndarray, system: System) -> np.ndarray:
    world = np.radians(wcs.all_pix2world(np.column_stack([z.real, z.imag]), 0))
    longitude, latitude = world[:, wcs.wcs.lng], world[:, wcs.wcs.lat]
    if System.of(wcs) != system:
        from astropy.coordinates import SkyCoord

        own, wanted = System.of(wcs).frame(), system.frame()
        place = SkyCoord(longitude, latitude, unit="rad", frame=own).transform_to(wanted, merge_attributes=False)
        longitude, latitude = place.spherical.lon.rad, place.spherical.lat.rad
    across = np.cos(latitude)
    return np.column_stack([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)])


def _tangent_axes(direction: np.ndarray) -> np.ndarray:
    """Rows: east, north and the direction itself."""
    x, y, z = direction
    longitude = np.arctan2(y, x)
    cos, sin = np.cos(longitude), np.sin(longitude)
    return np.array([[-sin, cos, 0.0], [-z * cos, -z * sin, np.hypot(x, y)], [x, y, z]])


def _fit_homography(z: np.ndarray, plane: np.ndarray) -> np.ndarray:
    """The matrix of plane = (a x + b y + c) / (g x + h y + 1), which holds between any two TAN projections."""
    middle = z.mean()
    size, extent = abs(z - middle).max(), abs(plane).max()
    if not extent > 0:
        raise ValueError("all pixels look the same way")
    z, plane = (z - middle) / size, plane / extent
    terms = np.column_stack([z.real, z.imag, np.ones(len(z))])
    design = np.zeros((2, len(z), 8))
    design[0, :, :3] = design[1, :, 3:6] = terms
    target = np.array([plane.real, plane.imag])
    design[:, :, 6:] = -target[:, :, None] * terms[:, :2]
    matrix = np.append(np.linalg.lstsq(design.reshape(-1, 8), target.ravel(), rcond=None)[0], 1.0).reshape(3, 3)
    matrix[:2] *= extent
    return matrix @ np.array([[1 / size, 0, -middle.real / size], [0, 1 / size, -middle.imag / size], [0, 0, 1]])
