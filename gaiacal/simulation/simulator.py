"""Window tables with a known truth."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from gaiacal.arrays import Array, as_tuple, group_rows, not_negative, whole_number
from gaiacal.errors import SettingError
from gaiacal.instrument import clock
from gaiacal.instrument.colour import ColourScale
from gaiacal.instrument.focal_plane import UNIT_KEYS, FocalPlane, Unit
from gaiacal.instrument.spectrum import electrons
from gaiacal.simulation.changes import CAUSES, Change, trailed
from gaiacal.simulation.detector import LEAD, Detector
from gaiacal.simulation.dirt import Dirt, log_uniform, struck
from gaiacal.simulation.images import blackbodies, draw, profile_table, state_weights
from gaiacal.simulation.mission import CcdTraits, Mission
from gaiacal.simulation.population import Population
from gaiacal.simulation.wavefront import WavefrontField
from gaiacal.threads import stream_map
from gaiacal.windows.batch import MAX_SAMPLES, MIN_SAMPLES

BATCH_ROWS = 250_000
START = "2016-01-01"


class Companions(NamedTuple):
    """Second stars, with an entry for each window that has one."""

    windows: Array
    ratio: Array  # of the second star's flux to the first's
    offset: Array  # from the first star, in pixels
    spectrum: Array  # a place in the population's spectra


def _units(units: Any) -> tuple[Unit, ...]:
    return tuple(Unit(*unit) for unit in units)


@attrs.frozen
class Simulator:
    """Observes a population with an instrument. The truth goes into columns named `true_…`.

    Windows have 18 samples for G < 13, 12 down to G = 16 and 6 beyond, unless `length` is given.

    Args:
        field: The instrument and its wavefronts.
        population: The stars.
        units: The units that are observed; by default all.
        length: Samples in every window.
        background, background_scatter: Electrons a sample, and the scatter of its logarithm.
        noise, references: Whether windows have noise, and a `reference_position`.
        dirt: Cosmic rays, companions and other faults.
        changes: Steps and ramps in time.
        detector: The detector's effects. By default it is linear; see `Detector.flight`.
        mission: How the instrument ages, and how its CCDs differ. By default not at all.
    """

    field: WavefrontField = attrs.field(factory=lambda: WavefrontField.random(FocalPlane.load()))
    population: Population = attrs.field(factory=Population)
    units: tuple[Unit, ...] = attrs.field(default=(), converter=_units)  # none: all
    length: int | None = attrs.field(
        default=None, validator=attrs.validators.optional(whole_number(MIN_SAMPLES, MAX_SAMPLES))
    )
    background: float = attrs.field(default=25.0, validator=not_negative)  # electrons a sample
    noise: bool = True
    references: bool = True
    dirt: Dirt = attrs.field(factory=Dirt)
    changes: tuple[Change, ...] = attrs.field(default=(), converter=as_tuple)
    detector: Detector = attrs.field(factory=Detector)
    background_scatter: float = attrs.field(default=0.0, validator=not_negative)
    mission: Mission | None = None

    @classmethod
    def in_flight(cls, seed: int = 0, **changes: Any) -> "Simulator":
        """Gaia over its mission, with the flight detector and stars of G 13–17.

        Args:
            seed: 0 has the default `Mission` and 50 nm of wavefront error. Others vary both.
            **changes: Any of the class's arguments.
        """
        simulator = cls(
            WavefrontField.random(FocalPlane.load(), 50 + 10 * (seed % 3), seed),
            Population((13, 17)),
            detector=Detector.flight(),
            mission=Mission.varied(seed) if seed else Mission(),
            background_scatter=0.3,
        )
        return attrs.evolve(simulator, **changes)

    @property
    def instrument(self) -> FocalPlane:
        """The focal plane of the simulator's `field`."""
        return self.field.instrument

    def windows(
        self, count: int, seed: int = 0, start: clock.TimeLike = START, days: float = 1.0
    ) -> pd.DataFrame:
        """A table of windows, with their truth.

        Args:
            count: The number of windows, shared evenly among the units.
            seed: The same one gives the same windows.
            start, days: The windows' times are random within so many `days` from `start`, in UTC.
        """
        with threadpool_limits(1):
            return pd.concat(self.batches(count, seed, start, days), ignore_index=True)

    def batches(
        self, count: int, seed: int = 0, start: clock.TimeLike = START, days: float = 1.0
    ) -> Iterator[pd.DataFrame]:
        """What `windows` gives for this `count`, `seed`, `start` and `days`, a batch at a time."""
        if count < 1 or seed < 0 or not 0 <= days <= 36_500:
            raise SettingError("give at least 1 window, a seed of 0 or more, and 0 to 36,500 days")
        begins = clock.instant(start)
        units = np.array([self.instrument.index(*u) for u in self.units or self.instrument.units])

        def batch(first: int) -> pd.DataFrame:
            rng = np.random.default_rng([seed, first, begins % 2**63])
            numbers = np.arange(first, min(first + BATCH_ROWS, count))
            offsets = (rng.random(len(numbers)) * days * 86_400e6).astype(np.int64) * 1000
            unit = rng.permutation(units[numbers % len(units)])
            return self.observe(rng, numbers + 1, unit, begins + offsets)

        ColourScale.gaia_dr3()  # loads the passbands before the threads want them
        return stream_map(batch, range(0, count, BATCH_ROWS))

    def observe(
        self,
        rng: np.random.Generator,
        ids: Array,
        unit: Array,
        time: Array,
        stars: tuple[Array, Array] | None = None,
        *,
        spectra: Array | None = None,
        companions: Companions | None = None,
    ) -> pd.DataFrame:
        """Simulate one window for each entry of `ids`, `unit` and `time`.

        Args:
            rng: The source of all that is random.
            ids: The values of the `source_id` column.
            unit: Places in the instrument's `units`.
            time: Nanoseconds since 1970.
            stars: G magnitudes and temperatures in K. By default they are drawn from the
                population.
            spectra: Places in the population's spectra, to be used in place of blackbodies.
            companions: Second stars, in place of those that `dirt` would add.
        """
        count, instrument, dirt = len(ids), self.instrument, self.dirt
        magnitude = self.population.draw_magnitudes(rng, count)
        colour_column, spectrum, shares = self._draw_spectra(rng, count)
        if stars is not None:
            magnitude, colour_column = stars[0], {"temperature": stars[1]}
            spectrum, shares = blackbodies(stars[1])
        if spectra is not None:
            spectrum, shares = spectra, np.array([each.shares for each in self.population.spectra])
        flux = electrons(magnitude, 1.0) * instrument.per_unit("exposure_s")[unit]
        detector, names = self.detector, np.array(instrument.units, np.int16)[unit].T
        gate = detector.gate_of(magnitude)
        numbers = np.array([0, *(each.number for each in detector.gates)], np.int16)
        flux *= instrument.exposure_shares(numbers)[gate]
        lengths = self._lengths(magnitude, names[2])
        widest = int(self._lengths(np.array(self.population.magnitudes), np.array(0)).max())
        lead = LEAD * bool(detector.traps or detector.brighter_fatter)
        across = rng.uniform(-1, 1, count)
        start = rng.integers(0, 4500, count).astype(float)
        place = (lengths - 1) / 2 + rng.uniform(-0.5, 0.5, count)
        read_noise = (instrument.per_unit("read_noise") * instrument.per_unit("reads") ** 0.5)[unit]

        if companions is None:
            pairs = struck(rng, dirt.companions, count)
            offset, ratio = (log_uniform(rng, *ends, len(pairs)) for ends in ((0.5, 5), (0.01, 1)))
            companions = Companions(pairs, ratio, offset, spectrum[pairs])
        pairs = companions.windows
        sources = np.concatenate([np.arange(count), pairs])
        places = np.concatenate([place, place[pairs] + companions.offset])
        fluxes = np.concatenate([flux, flux[pairs] * companions.ratio])
        spectrum = np.concatenate([spectrum, companions.spectrum]).astype(float)
        images = np.empty((lead + widest + bool(lead), len(sources)))
        for index, rows in group_rows(unit[sources]).items():
            of_unit = sources[rows]
            own = spectrum[rows], across[of_unit], places[rows] + lead, fluxes[rows]
            seen = *own, time[of_unit], gate[of_unit]
            images[:, rows] = self._images(index, shares, seen, len(images))
        images[:, pairs] += images[:, count:]
        background, more = np.full(count, self.background), dict[str, Array]()
        if self.background_scatter:
            background = background * rng.lognormal(0, self.background_scatter, count)
        distance = np.zeros(count, int)
        if detector.traps:
            distance = rng.integers(LEAD, detector.injection_period, count)
            more["injection_distance"] = distance
        if detector.gates:
            more["gate"] = numbers[gate]
        density = self._trap_density(unit, time)
        recorded = detector.recorded(images[:, :count], background, distance, density)
        samples = recorded[lead : lead + widest]
        if self.noise:
            samples = rng.poisson(samples) + read_noise * rng.standard_normal(samples.shape)
        hit = struck(rng, dirt.cosmic_rays, count)
        hit_sample = rng.integers(lengths[hit] // 2 if dirt.one_sided else 0, lengths[hit])
        samples[hit_sample, hit] += log_uniform(rng, 200, 50_000, len(hit))
        samples = np.minimum(samples, dirt.saturation or np.inf)
        samples[np.arange(widest)[:, None] >= lengths] = np.nan
        ranges = np.array([ccd.ac_range or (0, 2000) for ccd in instrument.ccds])
        low, high = ranges[unit % len(instrument.ccds)].T
        table = {
            "source_id": ids,
            "time": pd.to_datetime(time // 1000, unit="us", utc=True),
            **dict(zip(UNIT_KEYS, names, strict=True)),
            **colour_column,
            "window_start": start,
            "ac_position": low + (across + 1) / 2 * (high - low),
            "background": background,
            "read_noise": read_noise,
            **more,
        }
        if self.references:
            reference = start + place + dirt.reference_noise * rng.standard_normal(count)
            wrong = struck(rng, dirt.wrong_references, count)
            reference[wrong] += log_uniform(rng, 0.02, 1, len(wrong))
            table["reference_position"] = reference
        table |= {f"s{k}": row for k, row in enumerate(samples)}
        table |= {"true_position": start + place, "true_flux": flux, "true_magnitude": magnitude}
        return pd.DataFrame(table, copy=False)

    def _trap_density(self, unit: Array, time: Array) -> Array | None:
        if self.mission is None:
            return None
        ccds = range(len(self.instrument.ccds))
        densities = np.array([self.mission.traits(ccd).trap_density for ccd in ccds])
        return np.asarray(densities[unit % len(ccds)] * self.mission.damage(time))

    def _lengths(self, magnitude: Array, strip: Array) -> Array:
        by_magnitude = np.select([magnitude < 13, magnitude <= 16], [18, 12], 6)
        if self.detector.flight_lengths:
            by_magnitude = np.where(strip == 1, by_magnitude, np.minimum(by_magnitude + 6, 18))
        return np.full_like(by_magnitude, self.length) if self.length else by_magnitude

    def _draw_spectra(
        self, rng: np.random.Generator, count: int
    ) -> tuple[dict[str, Array], Array, Array]:
        """The colour column, each star's place in a table of spectra, and that table."""
        if spectra := self.population.spectra:
            chosen = rng.integers(len(spectra), size=count)
            colours = np.array([spectrum.bp_rp for spectrum in spectra])
            shares = np.array([spectrum.shares for spectrum in spectra])
            return {"bp_rp": colours[chosen]}, chosen, shares
        temperature = self.population.draw_temperatures(rng, count)
        return {"temperature": temperature}, *blackbodies(temperature)

    def _images(self, unit: int, shares: Array, stars: tuple[Array, ...], length: int) -> Array:
        """Expected electrons [sample, star] in one unit, with the changes that affect it."""
        spectrum, across, place, flux, time, gate = stars
        amount = {cause: np.zeros(len(time)) for cause in CAUSES}
        amount["refocus"] += np.take([0, *(each.focus_nm for each in self.detector.gates)], gate)
        amount["shift"] += np.take([0, *(each.shift_uas for each in self.detector.gates)], gate)
        for change in self.changes:
            if change.affects(self.instrument.units[unit]):
                amount[change.cause] += change.amount(time)
        first_x = -place - amount["shift"] / self.instrument.uas_per_pixel
        traits, focus, depth = CcdTraits(), amount["refocus"], amount["contamination"]
        if mission := self.mission:
            telescope = self.instrument.units[unit].telescope
            traits = mission.traits(unit % len(self.instrument.ccds))
            focus += mission.focus_nm(self.instrument, telescope, time)
            focus += traits.height_nm + traits.tilt_nm * across
            depth += mission.ice(self.instrument, telescope, time)
        images = np.zeros((length, len(time)))
        for state, weights in state_weights(focus, depth):
            profiles = profile_table(self.field, unit, shares, state, traits)
            rows = weights != 0
            drawn = draw(profiles, spectrum[rows], across[rows], first_x[rows], length)
            images[:, rows] += weights[rows] * drawn
        images *= flux
        return trailed(images, amount["trail"], flux) if amount["trail"].any() else images
