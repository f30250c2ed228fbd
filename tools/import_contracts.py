"""A contract for import-linter: no package imports another package's underscore modules.

The built-in contracts cannot say this, because a wildcard there stands for a whole name and `_*`
is refused. They would need a list of the private modules, which would miss any added later.
"""

from grimp import ImportGraph
from importlinter import Contract, ContractCheck, output


class PrivateModules(Contract):
    def check(self, graph: ImportGraph, verbose: bool, **_: object) -> ContractCheck:
        violations = [
            f"{importer} -> {module} (l.{details['line_number']})"
            for module in sorted(graph.modules)
            if any(name.startswith("_") for name in module.split(".")[1:])
            for importer in sorted(graph.find_modules_that_directly_import(module))
            if importer.partition(".")[0] != module.partition(".")[0]
            for details in graph.get_import_details(importer=importer, imported=module)
        ]
        return ContractCheck(kept=not violations, metadata={"violations": violations})

    def render_broken_contract(self, check: ContractCheck) -> None:
        for violation in check.metadata["violations"]:
            output.print_error(violation, bold=False)
        output.new_line()
