"""What a user can choose about `detect`, `fit` and `compare`. Importing this is cheap."""

DEFAULT_THRESHOLD = 5.0  # sigma; a few false sources in ten million pixels
LEAST_THRESHOLD = 3.0  # below it, peaks of the noise blend with one another
DEFAULT_PSF_ERROR = 0.03  # a PSF measured on real frames leaves about this much of a star beside it
WING_TEXTURE = 5.0  # a PSF's wings are known this many times less well than its core
ALTERNATIVES = ("pair", "galaxy")  # to a point source
LEAST_INDEX, MOST_INDEX = 0.5, 6.0  # Sérsic's: from a Gaussian to beyond de Vaucouleurs's law
COMPARE_THRESHOLD = 4.0  # sigma, as in the paper
MATCH_RADIUS = 3.0  # arcseconds, as in the paper
