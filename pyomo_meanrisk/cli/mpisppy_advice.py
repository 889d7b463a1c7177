"""What we do in place of each flag of mpi-sppy's ``generic_cylinders`` that we do not take.

A flag that only tunes how mpi-sppy solves or logs is ignored with one line of advice. A flag that
changes the problem, or asks for a file or a study, is refused with one, since the run would not
give what the user wants.
"""

from fnmatch import fnmatchcase
from typing import NamedTuple


class Advice(NamedTuple):
    """The advice on a family of flags."""

    #: The flags without their dashes, as shell patterns with spaces between them.
    patterns: str
    text: str
    is_refusal: bool = False


#: The first entry that matches a flag applies.
_ADVICE = (
    Advice(
        "pickle-*-dir unpickle-*-dir",
        "scenarios and bundles are not pickled. They are built from the module, and "
        "--checkpoint FILE saves a search",
        is_refusal=True,
    ),
    Advice(
        "scenarios-per-bundle bundles-per-rank",
        "a risk needs each scenario's own cost, so we group tiny scenarios ourselves",
    ),
    Advice(
        "*-before-pickle iter0-from-pickle pickle-solver-*",
        "scenarios are built from the module, and are not pickled",
    ),
    Advice("pre-pickle-function", "call it in scenario_creator instead", is_refusal=True),
    Advice(
        "cc-indicator-var cc-alpha",
        "state a chance constraint on the cost as --limit excess-probability:target=T,at-most=P",
        is_refusal=True,
    ),
    Advice(
        "admm stoch-admm num-admm-subproblems num-stoch-scens",
        "we decompose by scenario only, so give a module that builds whole scenarios",
        is_refusal=True,
    ),
    Advice("mmw-*", "the command `confidence` gives such limits", is_refusal=True),
    Advice("config-file", "give its settings as flags", is_refusal=True),
    Advice("mps-files-directory", "give SMPS files or a Python module", is_refusal=True),
    Advice(
        "write-scenario-lp-mps-files-dir",
        "we write no models, so use generic_cylinders for that",
        is_refusal=True,
    ),
    Advice(
        "write-xhat-file incumbent-on-improvement-filename-prefix",
        "--solution-base-name BASE writes the decision, and --checkpoint FILE keeps it meanwhile",
        is_refusal=True,
    ),
    Advice("xhat-from-file", "--start FILE reads that file", is_refusal=True),
    Advice(
        "user-defined-extensions",
        "give extensions to the hub of pyomo_meanrisk.cylinders.Cylinders, in a script",
        is_refusal=True,
    ),
    Advice(
        "W-and-xbar-* init-W-fname init-Xbar-fname W-fname Xbar-fname *separate-W-files",
        "--checkpoint FILE saves the multipliers, and resumes from them",
    ),
    Advice("*-rank-ratio", "all cylinders get equally many ranks"),
    Advice(
        "*-solver-name *-solver-options solver-options-file *-solver-options-file",
        "every cylinder uses --solver-name and --solver-options",
    ),
    Advice(
        "*-mipgap mipgaps-json *-mipgaps-json mipgap-ratio *-mipgap-ratio",
        "the subproblems' gaps follow from --rel-gap and the progress of the bound",
    ),
    Advice(
        "*-try-jensens-first *-try-feasible-xhat-first",
        "every run starts from the expected-value problem and a rounded decision",
    ),
    Advice("lshaped-hub xhatlshaped", "--method lshaped runs the L-shaped method on all ranks"),
    Advice(
        "cg-hub dualcg-hub relaxed-nonant subgradient-hub fwph-hub",
        "--method dual maximizes the Lagrangian dual on all ranks, and branches",
    ),
    Advice("APH aph-* ph-primal-hub smoothing smoothing-*", "the hub is plain progressive hedging"),
    Advice(
        "fwph fwph-* subgradient subgradient-* ph-dual ph-dual-* relaxed-ph "
        "relaxed-ph-rescale-rho-factor reduced-costs",
        "the bound comes from the Lagrangian spoke, which takes bundle steps of its own",
    ),
    Advice(
        "add-reversed-shuffle xhatshuffle-iter-step ph-xfeas-spoke ph-xfeas-spoke-* rounding-bias",
        "the xhat spoke chooses its own candidates, and runs heuristics on them",
    ),
    Advice(
        "fixer fixer-tol relaxed-ph-fixer* rc-* slam* iters-between-slams *-W-oscillations",
        "the hub fixes no variables, and the xhat spoke's heuristics do that instead",
    ),
    Advice(
        "integer-relax-then-enforce*",
        "with integer recourse, the hub always begins on the LP relaxations",
    ),
    Advice(
        "*-converger primal-dual-converger-tol intra-hub-conv-thresh",
        "a run ends by --rel-gap, --abs-gap, --max-stalled-iters or a limit",
    ),
    Advice(
        "grad-* sep-rho* coeff-rho* sensi-rho* reduced-costs-rho* dynamic-rho-* "
        "primal-dual-rho-* use-*-rho-updater eval-at-xhat indep-denom",
        "rho comes from the first iteration, --default-rho or the module's _rho_setter",
    ),
    Advice(
        "linearize-*proximal-terms proximal-linearization-tolerance",
        "proximal terms are always linearized, to a tolerance of our own",
    ),
    Advice("presolve", "scenarios are always scaled and tightened when they are loaded"),
    Advice(
        "warmstart-subproblems user-warmstart",
        "subproblems start from their last solutions, and --start FILE gives a first decision",
    ),
    Advice("xhatter-*", "an infeasible scenario is named with the constraints that conflict"),
    Advice("turn-off-names-check", "first-stage variables are always matched by name"),
    Advice("auxilliary", "a module declares its own flags in inparser_adder"),
    Advice(
        "verbose display-* tee-EF tee-rank0-solves solver-log-dir hub-only-solver-logs "
        "trace-prefix track-* tracking-folder ph-track-progress wtracker* "
        "inspect-buffers-on-shutdown",
        "progress is shown unless --quiet is given, and --json FILE keeps the bounds over time",
    ),
)


def advice_on(flag: str) -> Advice | None:
    """Return the advice on a flag such as ``--fwph``, or None if it is not one of mpi-sppy's."""
    if not flag.startswith("--"):
        return None
    name = flag.removeprefix("--")
    for advice in _ADVICE:
        if any(fnmatchcase(name, pattern) for pattern in advice.patterns.split()):
            return advice
    return None
