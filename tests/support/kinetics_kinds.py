"""A grammar of the nonlinear models that users write. Each kind takes a `Draw` and returns a `Model`.

All are well posed. Below α = 1 a jump in a species' own rate must hasten its crossing, or the solution would
slide along it. On intervals, where the elements undershoot, every rate must lead back to the range, since
the reference extends it by its tangent.
"""

import numpy as np
from kinetics_model import SEALED, Model, Unknown

VESSELS, INTERVALS = [], []


def vessel(kind):
    VESSELS.append(kind)
    return kind


def interval(kind):
    INTERVALS.append(kind)
    return kind


def short(value):
    """A number as a user would type it."""
    return float(f"{value:.4g}")


class Draw:
    """Random numbers, and the order and the units of one model: `end`, `length` and the concentration `c`."""

    def __init__(self, rng):
        self.rng = rng
        self.alpha = self.choice(1, 1, 1, 1, 0.1, *(round(self.between(0.1, 0.98), 2) for _ in range(5)))
        si = rng.random() < 0.4
        self.end = self.decades(-3, 8) if si else self.choice(1, 1, 10, 100)
        self.c = self.choice(self.decades(-9, 3), self.decades(18, 26), self.decades(-6, 0)) if si else 1
        self.length = self.decades(-6, 1) if si else 1
        self.cells = self.choice(4, 6, 8)

    def choice(self, *options):
        return options[self.rng.integers(len(options))]

    def between(self, low, high, unit=1):
        return short(self.rng.uniform(low, high) * unit)

    def decades(self, low, high, unit=1):
        return short(10 ** self.rng.uniform(low, high) * unit)

    def rate(self, low, high, unit=1):
        """A rate that does from 10^low to 10^high units in the run."""
        return self.decades(low, high, unit / self.end**self.alpha)

    def diffusivity(self, low, high, unit=1):
        return self.rate(low, high, unit * self.length**2)

    def rough(self, inside, outside):
        """A step or a slab, with its edges on nodes."""
        first, second = (
            self.length * int(k) / self.cells for k in sorted(self.rng.permutation(self.cells - 1)[:2] + 1)
        )
        step = f"where(x < {first!r}, {inside}, {outside})"
        return self.choice(step, f"where((x > {first!r})*(x < {second!r}), {inside}, {outside})")

    def wetted(self, low, high):
        """Data from `low` to `high`: a clean body at a wall that is held high, or rough data that spread."""
        rising = f"{low} + {high - low!r}*(1 - exp(-t/{self.decades(-2, -0.5, self.end)}))"
        data = self.choice(
            {"initial": low, "left": ("Value", high)},
            {"initial": low, "left": ("Value", rising), "right": self.choice(SEALED, ("Value", low))},
            {"initial": self.rough(high, low)},
        )
        return data | {"size": high - low, "hull": (low, high)}

    def heater(self):
        """A temperature that rises from 293 K by about 100 K."""
        return Unknown(293, self.rate(0, 0.05, 100), size=100)

    def model(self, cells=0, tables=None, switches=(), **species):
        early = 10 ** self.rng.uniform(-4, -1, self.choice(0, 3))
        shares = [*early, *self.rng.uniform(0.02, 0.99, self.choice(1, 4, 9))]
        times = (*sorted({short(share * self.end) for share in shares}), self.end)
        return Model(self.alpha, times, species, cells, self.length if cells else 1, tables or {}, switches)


@vessel
def monod(d):
    """Saturable uptake empties a vessel, which may be fed again."""
    uptake = f"-{d.rate(0, 1.3, d.c)}*u/({d.decades(-7, -1, d.c)} + u)"
    if d.choice(True, False):
        return d.model(u=Unknown(d.c, uptake, size=d.c))
    start = d.between(0.4, 0.8, d.end)
    return d.model(
        u=Unknown(d.c, f"{uptake} + {d.rate(0, 1.3, d.c)}*(t > {start})", size=d.c), switches=(start,)
    )


@vessel
def batch_culture(d):
    """A small inoculum grows on a substrate until that is gone."""
    growth = f"{d.rate(0.5, 0.6 + 0.8 * d.alpha)}*biomass*food/({d.decades(-5, -0.5, d.c)} + food)"
    death = d.choice(0, d.rate(-1, 0.2))
    return d.model(
        food=Unknown(d.c, f"-{growth}/{d.between(0.2, 0.7)}", size=d.c),
        biomass=Unknown(d.decades(-4, -1, d.c), growth, death, size=d.c),
    )


@vessel
def hill(d):
    """A gene that promotes or represses itself."""
    n, K = d.choice(2, 4, 8, d.between(1.2, 6)), d.between(0.2, 0.7, d.c)
    law = d.choice(f"(u/{K})^{n}/(1 + (u/{K})^{n})", f"1/(1 + (u/{K})^{n})")
    source = f"{d.rate(-0.3, 0.3, d.c)} + {d.rate(0.3, 1.2, d.c)}*{law}"
    return d.model(u=Unknown(0, source, d.rate(-0.3, 0.6), size=d.c))


@vessel
def haldane(d):
    """Uptake that its substrate inhibits, so it is fastest just before the end."""
    inhibition = d.decades(-1.5, 0)
    law = f"u/({d.decades(-5, -1.5, d.c)} + u + u^2/{short(inhibition * d.c)})"
    return d.model(u=Unknown(d.c, f"-{d.rate(0, 0.8, d.c * (1 + 0.5 / inhibition))}*{law}", size=d.c))


@vessel
def switch(d):
    """The rate jumps at a level of u."""
    base, size = d.choice((0, d.c), (293, 10))
    level, slow = base + d.between(0.1, 0.9, size), d.rate(0, 0.3, size)
    other = d.decades(-1 if d.alpha == 1 else 0.1, 1.3, slow)
    source = d.choice(f"where(u < {level}, {slow}, {other})", f"{slow} + {other}*(u > {level})")
    return d.model(u=Unknown(base, source, size=size))


@vessel
def kink(d):
    """An overflow, a supply that is capped, or a feedback above a threshold."""
    level, feed = d.between(0.2, 0.8, d.c), d.rate(0, 0.4, d.c)
    source = d.choice(
        f"{feed} - {d.rate(0, 4)}*max(u - {level}, 0)",
        f"{feed} + {d.rate(0, 0.7 * d.alpha)}*max(u - {level}, 0)",
        f"min({feed}, {d.rate(0.5, 3)}*({level} - u))",
        f"{feed} - {d.rate(-0.5, 0)}*abs(u - {level})",
    )
    return d.model(u=Unknown(0, source, size=d.c))


@vessel
def window(d):
    """A reaction acts only while the temperature passes through a narrow range."""
    low, width = d.between(310, 375), d.decades(-0.3, 1)
    rate = d.rate(-0.3, 0.5, (100 / width) ** d.alpha)
    reaction = f"{rate}*({low} < heat < {low + width:.6g})"
    return d.model(heat=d.heater(), c=Unknown(d.c, reaction=reaction, size=d.c))


@vessel
def peak(d):
    """A narrow, smooth peak of a rate, in the temperature or in u itself."""
    centre, width = d.between(310, 375), d.decades(-0.5, 0.7)
    if d.choice(True, False):
        reaction = f"{d.rate(-0.5, 0.3, (100 / width) ** d.alpha)}*exp(-((heat - {centre})/{width})^2)"
        return d.model(heat=d.heater(), c=Unknown(d.c, reaction=reaction, size=d.c))
    source = f"{d.rate(0, 0.3, 100)}*(1 - {d.between(0.5, 0.95)}*exp(-((u - {centre})/{width})^2))"
    return d.model(u=Unknown(293, source, size=100))


@vessel
def rate_table(d):
    """A measured rate, with two rows close together."""
    places = d.rng.uniform(0.05, 0.95, d.choice(2, 5, 9))
    places = sorted({short(x * d.c) for x in [0, *places, places[0] + 0.01, 1]})
    rates = [d.rate(-0.3, 0.7, d.c) for _ in places]
    if d.choice(True, False):
        return d.model(u=Unknown(0, "rate(u)", size=d.c), tables={"rate": (places, rates)})
    return d.model(u=Unknown(d.c, "-rate(u)", size=d.c), tables={"rate": (places, [0, *rates[1:]])})


@vessel
def cure(d):
    """An Arrhenius rate under a ramp of temperature, which grows by many decades while u saturates."""
    barrier, onset = d.between(8000, 30000), d.between(400, 600)
    factor = f"{d.rate(0.5, 1.5, np.exp(barrier / onset))}*exp(-{barrier}/(300 + {short(400 / d.end)}*t))"
    law = d.choice("(1 - u)", "(1 - u)^2", f"({d.decades(-2, -1)} + u)*(1 - u)", "max(1 - u, 0)^1.5")
    return d.model(u=Unknown(0, f"{factor}*{law}", hull=(0, 1)))


@vessel
def runaway(d):
    """An exothermic reaction heats itself until its fuel is spent."""
    barrier, rise = d.between(4000, 9000), d.between(20, 40 + 110 * d.alpha)
    burning = f"{d.rate(-0.8, 0, np.exp(barrier / 293))}*exp(-{barrier}/heat)*fuel"
    cooling = f"{d.rate(-1, 0.5)}*(heat - 293)"
    return d.model(
        fuel=Unknown(d.c, f"-{burning}", size=d.c),
        heat=Unknown(293, f"{short(rise / d.c)}*{burning} - {cooling}", size=rise, floor=1),
    )


def _loaded_or_washed(d, capacity, total, floor=0):
    if d.choice(True, False):
        source = f"{d.rate(-0.2, 1, total)}*({d.c} - u)"
        return d.model(u=Unknown(0, source, capacity=capacity, size=d.c, floor=floor))
    return d.model(u=Unknown(d.c, 0, d.rate(-0.2, 1, total), capacity, size=d.c, floor=floor))


def _langmuir(d):
    affinity, held = d.decades(0.5, 4), d.decades(-0.3, 1.3)
    u = d.choice("u", "u", "max(u, 0)")
    return f"1 + {short(held * affinity)}/(1 + {short(affinity / d.c)}*{u})", 1 + held


def _freundlich(d, u):
    power, held = d.between(-0.6, -0.1), d.decades(-0.5, 1)
    return f"1 + {short(held / d.c**power)}*{u}^{power}", 1 + held


@vessel
def langmuir_batch(d):
    return _loaded_or_washed(d, *_langmuir(d))


@vessel
def freundlich_batch(d):
    """Without a guard the capacity is infinite at u = 0, where the store is not."""
    u = d.choice("u", "u", f"max(u, {short(1e-10 * d.c)})", f"(u + {short(1e-8 * d.c)})")
    return _loaded_or_washed(d, *_freundlich(d, u), floor=1e-40 * d.c if u == "u" else 0)


def _latent(d, cold, span):
    """The capacity of a body that melts between `cold` and `cold + span`, and its mean over that range."""
    heat, latent, width = d.choice(1, 4.2e6), d.decades(-0.5, 0.7, span), d.decades(-3, -1, span)
    point = cold + d.between(0.2, 0.6, span)
    molten = f"min(max((u - {point})/{width}, 0), 1)"
    if cold:
        molten = d.choice(molten, f"(1 + tanh((u - {point})/{width}))/2")
    return f"{heat}*(1 + {latent}*{molten}/{'u' if cold else 'max(u, 1e-30)'})", heat * (1 + latent / span)


@vessel
def phase_change(d):
    """A lump melts or freezes in a bath."""
    cold, span = d.choice((0, 1), (263, 30))
    capacity, mean = _latent(d, cold, span)
    start, bath = d.choice((cold, cold + span), (cold + span, cold))
    source = f"{d.rate(0.2, 1, mean)}*({bath} - u)"
    return d.model(u=Unknown(start, source, capacity=capacity, size=span, floor=1 if cold else 0))


@vessel
def stiff_chain(d):
    """a → b → c at rates that are decades apart, or Robertson's reactions."""
    if d.choice(True, False):
        first, second = f"{d.rate(0, 8)}*a", d.choice(f"{d.rate(0, 6)}*b", f"{d.rate(0, 6, 1 / d.c)}*b^2")
        sources = f"-{first}", f"{first} - {second}", second
    else:
        slow, back, fast = (
            f"{d.rate(0, 2)}*a",
            f"{d.rate(4, 6, 1 / d.c)}*b*c",
            f"{d.rate(8, 10, 1 / d.c)}*b^2",
        )
        sources = f"{back} - {slow}", f"{slow} - {back} - {fast}", fast
    a, b, c = (Unknown(start, source, size=d.c) for start, source in zip((d.c, 0, 0), sources, strict=True))
    return d.model(a=a, b=b, c=c)


@vessel
def fast_start(d):
    """What a brief start does to b stays."""
    rate = d.rate(2, 14 * d.alpha + 2)
    return d.model(
        a=Unknown(d.c, f"-{rate}*a", size=d.c),
        b=Unknown(d.c, f"-{d.decades(-0.5, 0.5, rate / d.c)}*a*b", d.choice(0, d.rate(-1, 0)), size=d.c),
    )


@vessel
def autocatalysis(d):
    """A small seed grows by decades, and then saturates."""
    seed = d.decades(-8, -2)
    rate = d.rate(0.05, 0.5, (-np.log(seed)) ** d.alpha)
    if d.choice(True, False):
        return d.model(u=Unknown(short(seed * d.c), f"{rate}*u*(1 - u/{d.c})", size=d.c))
    turnover = f"{short(rate / d.c)}*a*b"
    return d.model(a=Unknown(d.c, f"-{turnover}", size=d.c), b=Unknown(short(seed * d.c), turnover, size=d.c))


@vessel
def competition(d):
    """Lotka and Volterra's competitors, or their predator and prey."""
    a, b, r, s = f"a/{d.c}", f"b/{d.c}", d.rate(0.4, 1.2), d.rate(0.4, 1.2)
    sources = d.choice(
        (f"{r}*a*(1 - {a} - {d.between(0.3, 2)}*{b})", f"{s}*b*(1 - {b} - {d.between(0.3, 2)}*{a})"),
        (f"{r}*a*(1 - {b} - 0.1*{a})", f"{s}*b*({a} - 1)"),
    )
    first, second = (Unknown(d.decades(-1.5, 0.3, d.c), source, size=d.c) for source in sources)
    return d.model(a=first, b=second)


@vessel
def fractional_order(d):
    """A rate of an order under 1, which at α = 1 uses u up in a finite time."""
    order, u = d.choice(0.5, d.between(0.3, 0.9)), d.choice("u", "max(u, 0)")
    law = f"sqrt({u})" if order == 0.5 else f"{u}^{order}"
    return d.model(u=Unknown(d.c, f"-{d.rate(0.2, 1.2, d.c ** (1 - order))}*{law}", size=d.c))


@vessel
def doses(d):
    """Two short infusions, and saturable elimination."""
    first, second, span = d.between(0.02, 0.3, d.end), d.between(0.45, 0.8, d.end), d.decades(-3, -1, d.end)
    edges = first, float(f"{first + span:.6g}"), second, float(f"{second + span:.6g}")
    infusion = "(({} < t < {}) + ({} < t < {}))".format(*edges)
    source = f"{short(d.c / span**d.alpha)}*{infusion} - {d.rate(0, 1, d.c)}*u/({d.decades(-4, 0, d.c)} + u)"
    return d.model(u=Unknown(0, source, size=d.c), switches=edges)


@vessel
def titration(d):
    """A feed neutralises an acid at once, until that is gone."""
    meeting = f"{d.rate(2, 8, 1 / d.c)}*acid*base"
    return d.model(
        acid=Unknown(d.c, f"-{meeting}", size=d.c),
        base=Unknown(0, f"{d.rate(0.1, 0.7, d.c)} - {meeting}", size=d.c),
    )


@interval
def uptake(d):
    """A saturable sink leaves part of a slab empty."""
    source = f"-{d.rate(0, 1.5, d.c)}*u/({d.decades(-4, -1, d.c)} + u)"
    return d.model(d.cells, u=Unknown(source=source, diffusivity=d.diffusivity(-1, 0.5), **d.wetted(0, d.c)))


@interval
def langmuir_rod(d):
    capacity, total = _langmuir(d)
    diffusivity = d.diffusivity(-1.3, 0.3, total)
    return d.model(d.cells, u=Unknown(capacity=capacity, diffusivity=diffusivity, **d.wetted(0, d.c)))


@interval
def freundlich_rod(d):
    guard = d.decades(-10, -4, d.c)
    u = d.choice(f"max(u, {guard})", "u")
    capacity, total = _freundlich(d, u)
    data = {"diffusivity": d.diffusivity(-1.3, 0.3, total), **d.wetted(0, d.c)}
    odd = capacity.replace(u, f"max(abs(u), {1e-40 * d.c if u == 'u' else guard})")
    data |= {"odd_capacity": odd, "floor": -np.inf, "hull": (-np.inf, d.c)}
    return d.model(d.cells, u=Unknown(capacity=capacity, **data))


@interval
def melting(d):
    cold, span = d.choice((0, 1), (263, 30))
    capacity, mean = _latent(d, cold, span)
    data = d.wetted(cold, cold + span) | {"floor": 1 if cold else 0}
    return d.model(d.cells, u=Unknown(capacity=capacity, diffusivity=d.diffusivity(-1, 0.3, mean), **data))


@interval
def degenerate(d):
    """The porous-medium equation, whose diffusivity vanishes with u."""
    power, u = d.choice(2, 3, d.between(1.1, 4)), d.choice("u", "max(u, 0)")
    diffusivity = f"{d.diffusivity(-0.7, 1)}*({u}/{d.c})^{power}"
    return d.model(d.cells, u=Unknown(diffusivity=diffusivity, harmless=power == 2, **d.wetted(0, d.c)))


@interval
def swelling(d):
    """A diffusivity that grows by decades with u: exponentially, at a glass transition, or by a table."""
    D, level = d.diffusivity(-2, -0.7), d.between(0.2, 0.7, d.c)
    table = [0, level, short(1.1 * level), d.c], [D, short(2 * D), d.decades(1, 2, D), d.decades(1, 2, D)]
    diffusivity = d.choice(
        f"{D}*exp({d.between(2, 6)}*u/{d.c})",
        f"{D}*(1 + {d.decades(1, 2)}*(1 + tanh((u - {level})/{d.decades(-1.5, -1, d.c)})))",
        "measured(u)",
    )
    tables = {"measured": table} if diffusivity == "measured(u)" else {}
    return d.model(d.cells, tables, u=Unknown(diffusivity=diffusivity, harmless=True, **d.wetted(0, d.c)))


@interval
def recombination(d):
    """A second-order loss at a wall, from a loaded slab or at the far side of a membrane."""
    wall = "Flux", f"-{d.rate(0, 7, d.length / d.c)}*u^2"
    data = d.choice({"initial": d.c}, {"left": ("Value", d.c)}, {"initial": d.rough(d.c, 0)})
    diffusivity = d.diffusivity(-0.7, 2)
    return d.model(d.cells, u=Unknown(diffusivity=diffusivity, right=wall, size=d.c, hull=(0, d.c), **data))


@interval
def radiation(d):
    """A hot plate radiates to a room, or a cold one is put in a furnace."""
    hot = d.between(320, 1500)
    start, around = d.choice((hot, 293), (293, hot))
    wall = "Flux", f"{d.rate(-0.3, 1.5, 4e6 * d.length / hot**3)}*({around}^4 - u^4)"
    data = {"capacity": 4e6, "diffusivity": d.diffusivity(-1, 1, 4e6), "size": hot - 293, "hull": (293, hot)}
    return d.model(d.cells, u=Unknown(start, left=wall, **data))


@interval
def reaction_front(d):
    """Two species meet from opposite sides, and react fast."""
    loss, D = f"-{d.rate(1, 4, 1 / d.c)}*a*b", d.diffusivity(-0.7, 0.3)
    a = Unknown(0, loss, diffusivity=D, left=("Value", d.c), size=d.c, hull=(0, d.c))
    b = Unknown(d.c, loss, diffusivity=d.choice(0, d.decades(-1, 0, D)), size=d.c, hull=(0, d.c))
    return d.model(min(d.cells, 6), a=a, b=b)
