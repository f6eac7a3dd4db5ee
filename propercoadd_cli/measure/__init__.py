"""One frame's pixels in, a small record of its sky, noise, stars and PSF out."""
