"""Which evaluations a run takes: one a state, of the type that its variables need."""

from collections.abc import Mapping

from epse_gis.errors import InputError, listing, warn
from epse_gis.plots.fia.catalogue import CHANGE, FOR_AREA, FOR_AREA_CHANGE, FOR_TREES, PURPOSES
from epse_gis.plots.fia.database import FiaDatabase
from epse_gis.plots.fia.evaluation import Evaluation, evaluations_of
from epse_gis.settings.schema import PlotOptions
from epse_gis.settings.values import one_by_one

Needs = Mapping[str, str]  # a type of evaluation, and a variable that needs it


def choose_evaluations(
    database: FiaDatabase, options: PlotOptions, needs: Needs
) -> list[Evaluation]:
    """Those given or, else, the latest that cover this land in the whole state."""
    known = [each for state in database.by_state() for each in evaluations_of(state)]
    known.sort(key=lambda each: (each.is_partial, -each.year, each.evalid or 0))
    if any(each.evalid is None for each in known):
        return _extract(database, options, known)
    given = one_by_one(options.evalid)
    if given:
        chosen = [_named(evalid, known, needs, options.land) for evalid in given]
    else:
        states = sorted({each.state for each in known})
        by_state = [[each for each in known if each.state == state] for state in states]
        if options.year is None and len(states) > 1:
            raise _several_states(database, by_state, needs, options.land)
        chosen = [_latest(own, needs, options) for own in by_state]
    chosen.sort(key=lambda each: each.state)
    for each, after in zip(chosen, [*chosen[1:], None], strict=True):
        if after and after.state == each.state:
            raise InputError(
                f"Evaluations {each} and {after} are of one state, which would count twice. Run "
                "them apart."
            )
        _check_suits(each, known, needs, options.land)
        if each.is_partial and not given:
            warn(
                f"Evaluation {each} covers only a part of its state, and so do the figures. Name "
                "it with --evalid if that is what you want."
            )
    return chosen


def _extract(
    database: FiaDatabase, options: PlotOptions, known: list[Evaluation]
) -> list[Evaluation]:
    if len(known) > 1:
        raise InputError(
            f"{database.path} holds several states, and the tables of one have no EVALID. Put "
            "that state in a folder of its own."
        )
    if options.evalid or options.year:
        option = "--evalid" if options.evalid else "--year"
        raise InputError(f"The tables of {database.path} have no EVALID. Leave {option} out.")
    return known


def _suitable(known: list[Evaluation], purpose: str, land: str) -> list[Evaluation]:
    """Best first. Timberland-only ones are the last resort, for the sake of the message."""
    typed = [each for each in known if purpose in each.types]
    if purpose == FOR_AREA:
        typed = typed or [each for each in known if FOR_TREES in each.types]
    return [each for each in typed if land == "timberland" or not each.is_timberland_only] or typed


def _named(evalid: int, known: list[Evaluation], needs: Needs, land: str) -> Evaluation:
    if found := next((each for each in known if each.evalid == evalid), None):
        return found
    near = [each for each in known if each.state == evalid // 10_000] or known
    raise InputError(
        f"{known[0].database.path} has no evaluation {evalid}. Choose --evalid from: "
        f"{listing(_suitable(near, next(iter(needs)), land) or near, 12)}."
    )


def _several_states(
    database: FiaDatabase, by_state: list[list[Evaluation]], needs: Needs, land: str
) -> InputError:
    latest = [(_suitable(own, next(iter(needs)), land) or own)[0] for own in by_state]
    return InputError(
        f"{database.path} holds several states. Take them all with --year, or list those that you "
        f"want with --evalid; the latest are {listing(latest, 60)}."
    )


def _latest(known: list[Evaluation], needs: Needs, options: PlotOptions) -> Evaluation:
    """Of one state."""
    best, first = {}, known[0]
    where = f"{first.database.path} has no evaluation of {first.place or f'state {first.state}'}"
    for purpose, name in needs.items():
        every = _suitable(known, purpose, options.land)
        if not every:
            raise InputError(
                f"{where} for {PURPOSES[purpose]} ({purpose}), which '{name}' needs. Choose "
                f"--evalid from: {listing(known, 12)}."
            )
        of_year = [each for each in known if options.year in (None, each.year)]
        if not (suitable := _suitable(of_year, purpose, options.land)):
            years = sorted({each.year for each in every}, reverse=True)
            raise InputError(
                f"{where} for {PURPOSES[purpose]} that ends in {options.year}. Choose --year "
                f"from {listing(years, 30)}, or give each state its own with --evalid."
            )
        best[name] = next((e for e in suitable if _serves(e, suitable[0], needs)), suitable[0])
    if len({each.evalid for each in best.values()}) > 1:
        pairs = (f"'{name}' needs {each}" for name, each in best.items())
        raise InputError(
            f"These variables need different evaluations, which have different plots: "
            f"{listing(pairs)}. Run them apart."
        )
    chosen = best.popitem()[1]
    if not chosen.last_year and len(every) > 1:
        reason = f"of {options.year}" if options.year else "the latest"
        warn(
            f"Using evaluation {chosen}, which looks {reason} by its digits. Add the table "
            "POP_EVAL, whose END_INVYR tells, or give --evalid."
        )
    return chosen


def _serves(evaluation: Evaluation, latest: Evaluation, needs: Needs) -> bool:
    is_as_good = (evaluation.year, evaluation.is_partial) == (latest.year, latest.is_partial)
    return is_as_good and needs.keys() <= evaluation.types


def _check_suits(chosen: Evaluation, known: list[Evaluation], needs: Needs, land: str) -> None:
    if chosen.is_timberland_only and land != "timberland":
        raise InputError(
            f"Evaluation {chosen} covers timberland only, so it cannot give figures for all "
            "forest land. Give --land timberland."
        )
    for purpose in (purpose for purpose in needs if purpose not in chosen.types):
        peers = (e for e in known if (e.state, e.year) == (chosen.state, chosen.year))
        twin = next((each.evalid for each in peers if purpose in each.types), None)
        remedy = f"--evalid {twin}" if twin else f"an --evalid of type {purpose}"
        if purpose in CHANGE and (purpose == FOR_AREA_CHANGE or not chosen.types & CHANGE):
            raise InputError(
                f"Evaluation {chosen} cannot give {PURPOSES[purpose]}, so it has no "
                f"'{needs[purpose]}'. Start a run with {remedy}."
            )
        warn(
            f"Evaluation {chosen} is not meant for {PURPOSES[purpose]}, so the figures will not "
            f"be FIA's. Start a run with {remedy}."
        )
