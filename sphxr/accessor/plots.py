"""Pictures. Each method imports its module, and with it matplotlib, when it is called."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from sphxr.accessor.base import Methods

if TYPE_CHECKING:
    from cartopy.crs import Projection
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from matplotlib.collections import PolyCollection


class PlotMethods(Methods):
    """Methods that draw."""

    def plot(
        self,
        *,
        ax: Axes | None = None,
        projection: Projection | None = None,
        kind: str | None = None,
        row: Hashable | None = None,
        col: Hashable | None = None,
        part: str | None = None,
        coastlines: bool = True,
        **kwargs: Any,
    ) -> Any:
        """Draw a map of a field on any mesh, of stations, or of coefficients.

        Fields of both signs get diverging colours centred on zero, and missing values are
        grey. Only what is shown is computed, and nothing is downloaded.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw: a cartopy map, or plain axes, which then show degrees.
        projection : cartopy.crs.Projection, optional
            The default is Robinson, or for a regional field or an ``extent`` one centred on it.
        kind : {"image", "contourf", "contour", "scatter"}, optional
            Colours, filled contours, contour lines or markers. The default is an image, or
            markers for stations. A list of positions counts as stations if it has fewer than
            50, is unevenly spread, or lies along a dim whose name starts with "station",
            "site" or "obs". A list of the cells of a latitude-longitude grid is a field.
        row, col : str, optional
            Dims along which to draw panels, on one colour scale.
        part : {"real", "imag", "abs", "phase"}, optional
            What to show of a complex field. The default is the real part.
        coastlines : bool, default True
            Whether to draw the Earth's coasts.
        **kwargs
            ``title``, ``gridlines``, ``interpolation`` ("bilinear" or "nearest"), and ``extent``
            as (west, east, south, north) in degrees, to which the colours are scaled. Also
            xarray's plotting keywords, such as ``cmap``, ``vmin``, ``vmax``, ``center``,
            ``robust``, ``levels``, ``norm``, ``col_wrap``, ``figsize``, ``add_colorbar`` and
            ``cbar_kwargs``. The rest go to the matplotlib artist.

        Returns
        -------
        artist, FacetGrid or dict
            The image or contours, with ``.axes``, ``.figure`` and ``.colorbar``. Panels give
            xarray's FacetGrid, also with ``.figure``, and a Dataset of several variables a dict
            of artists by name.

        Notes
        -----
        There may be up to 100 panels. Axes that are given keep an extent that you have set.
        ``xlim`` and ``ylim`` are in the projection's coordinates, but values that fit as degrees
        are read as an ``extent``, unless you chose a projection in degrees. Polar stereographic
        maps end at latitude 45° by default, and ``xincrease=False`` draws the sky.

        HEALPix, integers and phases are not interpolated by default, and halo cells are left out.
        A grid about a rotated pole needs its true positions, or ``rlat``, ``rlon`` and its grid
        mapping, which ``decode_coords="all"`` keeps with each field.

        An image stays sharp when it is zoomed, but keeps its colours. Contours are traced for the
        view at the call. Each pixel shows one point, so `smooth` detail that shows as speckle.
        Text is drawn as written: for mathematics, set it afterwards with ``parse_math=True``.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, sphxr as sx
        >>> image = sx.gaussian_field(sx.PowerLaw(3), lmax=31, seed=1).sphere.plot()
        >>> type(image.axes.projection).__name__
        'Robinson'
        >>> plt.close(image.figure)
        """
        from sphxr.plot.maps import plot

        where = {"ax": ax, "projection": projection, "row": row, "col": col}
        return plot(self._obj, kind=kind, part=part, coastlines=coastlines, **where, **kwargs)

    def animate(self, *, dim: Hashable = "time", fps: float = 10, **kwargs: Any) -> FuncAnimation:
        """Animate maps on a fixed colour scale, computing frames as they are needed.

        The result plays as the last line of a notebook cell, and ``.save("run.gif")`` writes it.
        For lazy data the scale comes from the first, middle and last frames, unless ``vmin``
        and ``vmax`` give it. For data in memory it comes from up to 200 evenly spaced frames.
        Frames are computed at most 128 MiB at a time, each time from the start of a lazy run.

        Parameters
        ----------
        dim : str, default "time"
            The dim along which frames run.
        fps : float, default 10
            Frames per second.
        **kwargs
            Those of `plot`.

        Returns
        -------
        matplotlib.animation.FuncAnimation

        Examples
        --------
        >>> import matplotlib.pyplot as plt, sphxr as sx
        >>> start = sx.gaussian_field(sx.PowerLaw(3), lmax=15, seed=1)
        >>> movie = start.sphere.evolve(sx.Heat(), [0, 0.01, 0.02]).sphere.animate(size=2)
        >>> list(movie.new_frame_seq())
        [0, 1, 2]
        >>> plt.close()
        """
        from sphxr.plot.maps import animate

        return animate(self._obj, dim, fps, **kwargs)

    def plot_spectrum(
        self,
        *,
        model: Any = None,
        hue: Hashable | None = "time",
        per: str | None = None,
        slopes: ArrayLike | None = None,
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> Axes:
        """Draw the power spectrum, the mean of c_lm² over m, against l ≥ 1 on log-log axes.

        It takes fields, coefficients on any sphere, or the result of ``power_spectrum``. An
        ensemble is drawn as its mean, in a band from the 5th to the 95th percentile.

        The result of ``kinetic_energy_spectrum`` is drawn as energy per degree, and so is a
        Dataset of just two winds that have their CF standard names.

        Parameters
        ----------
        model : spectrum, or list or dict of spectra, optional
            Laid over the data. The keys of a dict go in the legend.
        hue : str or None, default "time"
            The dim that gets a line for each label, if the data has it. All others are pooled.
        per : {"coefficient", "degree"}, optional
            "degree" draws the degree variances (2l+1)·A_l/4π of the data and the model, which
            sum to the variance at a point. The default is A_l.
        slopes : float or sequence of float, optional
            The exponents of reference lines, which are drawn from left to right above the
            data. Kinetic energy gets -3 and -5/3, unless this is ``()``.
        ax : Axes, optional
            Where to draw.
        **kwargs
            ``title``, ``label``, ``add_legend``, ``cmap``, ``figsize``, ``size``, ``aspect``,
            ``xlim``, ``ylim``, ``xscale``, ``yscale``, and the properties of a matplotlib line.

        Returns
        -------
        matplotlib.axes.Axes

        Notes
        -----
        Values that are zero or negative leave breaks, with a dot for a lone value between two;
        ``yscale="symlog"`` shows both signs. The view spans at most 20 powers of ten, unless you
        give ``ylim`` or the variables of a Dataset lie further apart.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, sphxr as sx
        >>> fields = sx.gaussian_field(sx.PowerLaw(3), lmax=31, samples=20, seed=1)
        >>> ax = fields.sphere.plot_spectrum(model=sx.PowerLaw(3))
        >>> len(ax.lines)
        2
        >>> plt.close(ax.figure)
        """
        from sphxr.plot.curves import plot_spectrum

        return plot_spectrum(
            self._obj, model=model, hue=hue, per=per, slopes=slopes, ax=ax, **kwargs
        )

    def plot_surface(
        self, *, relief: float | None = None, ax: Axes | None = None, **kwargs: Any
    ) -> PolyCollection:
        """Draw the surface r = f(lat, lon) in three dimensions, coloured by f.

        A positive field, such as a lognormal one, is the radius itself. Any other is drawn
        as r = 1 + relief·(f - mean) / max abs(f - mean).

        Parameters
        ----------
        relief : float, optional
            The largest departure from the unit sphere, below 1. The default is 0.2 for a field
            that is not positive, and giving it applies the formula to a positive one too.
        ax : Axes3D, optional
            Where to draw.
        **kwargs
            ``elev`` and ``azim``, the latitude and longitude of the viewer in degrees; and
            ``part``, ``title`` and the keywords for colours, colour bar and size of `plot`.

        Returns
        -------
        mpl_toolkits.mplot3d.art3d.Poly3DCollection

        Examples
        --------
        >>> import matplotlib.pyplot as plt, sphxr as sx
        >>> particle = sx.lognormal_field(sx.PowerLaw(4), lmax=31, seed=1)
        >>> surface = particle.sphere.plot_surface()
        >>> surface.axes.name
        '3d'
        >>> plt.close(surface.figure)
        """
        from sphxr.plot.surface import plot_surface

        return plot_surface(self._obj, relief=relief, ax=ax, **kwargs)
