"""The accuracy under masks, and with cosmic rays on stars: the tables of docs/method.md."""

import numpy as np

from propercoadd_cli import coadd_arrays
from tests.combine.skies import fit_star, frames, significance

FWHMS = (2.2, 2.8, 3.2, 3.7, 4.4, 5.2)
ABSENT = {
    "All but the most blurred": (5,),
    "All but the sharpest": (0,),
    "Every second, from the sharpest": (1, 3, 5),
    "Only the sharpest": (1, 2, 3, 4, 5),
    "The three most blurred": (0, 1, 2),
    "Only the most blurred": (0, 1, 2, 3, 4),
}


def masked_coadd(absent, columns, flux, seed):
    shape = (240, 260)
    images, psfs = frames(shape, [(60, 60, flux)], FWHMS, seed)
    masks = np.zeros((len(FWHMS), *shape), bool)
    masks[list(absent), :, columns] = True
    return coadd_arrays(images, psfs, [1] * len(FWHMS), masks=list(masks))


def partial_coverage(absent, columns=np.s_[:200], seeds=range(2)):
    """A bright and a faint star's flux over the truth, fluxes' scatter over their error, and the noise of R.

    A star's flux is what it adds to the same noise.
    """
    rows, inside = [], np.s_[15:-15, 15:180]
    for seed in seeds:
        blank, *stars = (masked_coadd(absent, columns, flux, seed) for flux in (0, 1e5, 10))
        added = [fit_star(star, 60, 60)[0] - fit_star(blank, 60, 60)[0] for star in stars]
        rows.append([added[0] / 1e5, added[1] / 10, significance(blank)[inside].std(), blank.r[inside].std()])
    return np.mean(rows, axis=0)


def rays_on_stars(seed, count, is_half_masked):
    """The share of each star's flux by which a track within about 3 pixels of it, in one frame, moves it."""
    rng, shape = np.random.default_rng(seed), (250, 250)
    stars = [(x, y, 10 ** rng.uniform(2, 4.5)) for x in range(20, 240, 35) for y in range(20, 240, 35)]
    images, psfs = frames(shape, stars, np.geomspace(2.4, 5.5, count), seed)
    masks = np.zeros((count, *shape), bool)
    masks[rng.permutation(count)[: count // 2], :, :245] = is_half_masked

    def fluxes():
        coadd = coadd_arrays(images, psfs, [1] * count, masks=list(masks), gains=[30] * count)
        return np.array([fit_star(coadd, x, y)[0] / flux for x, y, flux in stars])

    before = fluxes()
    for x, y, _ in stars:
        steps = np.arange(rng.integers(1, 9)) * np.exp(2j * np.pi * rng.random())
        track = complex(x, y) + complex(*rng.uniform(-3, 3, 2)) + steps
        image = images[rng.choice(np.flatnonzero(~masks[:, 0, 0]))]
        image[track.imag.astype(int), track.real.astype(int)] += 10 ** rng.uniform(1.2, 2.8)
    return abs(fluxes() - before)


def main():
    for name, absent in ABSENT.items():
        print("| {} | {:.3f} | {:.2f} | {:.2f} | {:.2f} |".format(name, *partial_coverage(absent, seeds=range(10))))
    for width in (1, 3, 9):
        bright, faint, _, _ = partial_coverage((0,), np.s_[60 - width // 2 : 61 + width // 2], range(10))
        print(f"{width} dead columns in the sharpest frame: {bright:.3f} of a bright star, {faint:.3f} of a faint one")
    for is_half_masked in (False, True):
        moved = np.concatenate([rays_on_stars(seed, 6 + seed % 2 * 6, is_half_masked) for seed in range(60)])
        where = "half" if is_half_masked else "all"
        print(f"{len(moved)} stars in {where} of the frames: {np.mean(moved > 0.02):.1%} moved by over 2%,", end=" ")
        print(f"the worst by {moved.max():.0%}")


if __name__ == "__main__":
    main()
