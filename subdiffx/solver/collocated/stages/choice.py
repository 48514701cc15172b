"""Which solver takes the stage systems."""

from collections.abc import Mapping

from subdiffx.forms.general.weak_form import WeakForm
from subdiffx.solver.algebra.band import Band
from subdiffx.solver.algebra.petsc_options import OptionValue
from subdiffx.solver.collocated.norms import Norms
from subdiffx.solver.collocated.stages.banded import BandedSolver, BorderedSolver
from subdiffx.solver.collocated.stages.border import LevelBorder
from subdiffx.solver.collocated.stages.galerkin import GalerkinSolver
from subdiffx.solver.collocated.stages.system import StageSolver


def stage_solver(
    form: WeakForm, norms: Norms, degree: int, tdim: int, options: Mapping[str, OptionValue]
) -> StageSolver:
    """The user's PETSc `options` are a request for PETSc. Collective."""
    border = LevelBorder(form.ties) if form.reservoirs else None
    if not options and Band.may_suit(form.layout, tdim):
        band = Band(form.layout, form.assembler.mass)
        if band.suits(degree * len(form.species)):
            return BorderedSolver(band, form.fixed, border) if border else BandedSolver(band, form.fixed)
    return GalerkinSolver(form.layout, form.fixed, norms, tdim, options, border)
