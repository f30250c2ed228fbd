from decastore_cli.groups import LazyGroup

command = LazyGroup(
    package=__name__,
    summaries={
        "color": "Find a coloring of a code.",
    },
    help="Study product codes and their colorings. A code is N1,K1xN2,K2, column code first.",
)
