"""The instruments that a configuration asks for."""

from cgfilter.config.settings import Settings
from cgfilter.experiments import targets
from cgfilter.flows.gauges import Gauges
from cgfilter.flows.instrument import Instrument
from cgfilter.flows.qg import QGFlow
from cgfilter.flows.tracers import Tracers
from cgfilter.flows.upper_layer import UpperLayer


def build_tracers(settings: Settings, flow: QGFlow, convention: str = "physical") -> Tracers:
    """The configured tracers, with `convention` standing in for `auto`."""
    given = settings.tracers
    chosen = convention if given.convention == "auto" else given.convention
    mean_flow = float(flow.mean_flows[0])
    return Tracers(
        given.noise, chosen, mean_flow, given.position_error, given.every, given.long_legs
    )


def fixed_instruments(settings: Settings, flow: QGFlow) -> list[Instrument]:
    """The gauges if there are any, then each entry of `instruments`."""
    given, found = settings.gauges, list[Instrument]()
    options = (given.quantity, given.noise, float(flow.mean_flows[0]), given.missing)
    if given.any:
        points = given.points or Gauges.on_grid(given.grid).points.tolist()
        x, y = zip(*points, strict=True)
        found.append(Gauges(x, y, *options))
    for name, section in settings.instruments.items():
        found.append(targets.build_section(section, Instrument, f"instruments.{name}.", flow=flow))
    return found


def build_instruments(settings: Settings, flow: QGFlow) -> tuple[list[Instrument], int]:
    """All that observes a twin experiment, and the number of tracers among it."""
    if settings.observations.kind == "upper_layer":
        return [UpperLayer()], 0
    tracers = [build_tracers(settings, flow)] if settings.tracers.count else []
    return [*tracers, *fixed_instruments(settings, flow)], settings.tracers.count


def summary(instruments: list[Instrument], tracers: int) -> str:
    """What is observed, in words."""
    return " and ".join(one.summary(one.size or 2 * tracers) for one in instruments)
