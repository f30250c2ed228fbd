from decastore_cli.groups import LazyGroup

command = LazyGroup(
    package=__name__,
    summaries={
        "color": "Find a coloring, or evaluate your own.",
        "bounds": "Show the limits that hold for every coloring of a code.",
        "sample": "Draw random colorings.",
        "stopping-sets": "Count stopping sets by weight.",
        "partitions": "List special partitions, and the numbers x and y.",
        "explain": "Show what becomes of one erasure pattern.",
        "simulate": "Estimate error rates on an erasure channel.",
        "reproduce": "Redraw the paper's figures and recompute its tables.",
    },
    help="Study product codes and their colorings. A code is N1,K1xN2,K2, column code first.",
)
