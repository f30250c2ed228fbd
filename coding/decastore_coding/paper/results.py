"""All the experiments, run through any executor."""

from concurrent.futures import Executor
from dataclasses import dataclass

from decastore_coding.codes import ProductCode
from decastore_coding.coloring import Coloring
from decastore_coding.ensembles import Sample
from decastore_coding.paper import experiments
from decastore_coding.paper.experiments import CODES, SQUARE, WIDE, Point, UnequalPoint


@dataclass(frozen=True)
class Results:
    deca: dict[ProductCode, list[Coloring]]
    best: dict[ProductCode, Coloring]
    random: dict[tuple[ProductCode, bool], Sample]
    """By code, and by whether the graph is the compact one."""
    independent: dict[ProductCode, list[Point]]
    unequal: list[UnequalPoint]

    def best_of_deca(self, code: ProductCode) -> Coloring:
        return min(self.deca[code], key=lambda found: (found.rho_max or code.length, -found.eta))


def run_experiments(executor: Executor, scale: float = 1) -> Results:
    deca = {code: executor.submit(experiments.deca_runs, code, scale) for code in CODES}
    unequal = executor.submit(experiments.unequal_erasures, scale)
    independent = {
        code: executor.submit(experiments.independent_erasures, code, scale)
        for code in (SQUARE, WIDE)
    }
    random = {
        (code, compact): executor.submit(experiments.random_colorings, code, compact, scale)
        for code in (WIDE, SQUARE)
        for compact in (True, False)
    }
    best = {code: executor.submit(experiments.best_coloring, code) for code in CODES}
    return Results(
        deca={code: running.result() for code, running in deca.items()},
        best={code: running.result() for code, running in best.items()},
        random={key: running.result() for key, running in random.items()},
        independent={code: running.result() for code, running in independent.items()},
        unequal=unequal.result(),
    )
