from decastore_cli.groups import LazyGroup

command = LazyGroup(
    package=__name__,
    summaries={
        "compose": "Write a Compose file for a shape of store.",
        "drill": "Break a store of real containers under load, and check every byte.",
    },
    help="Run a store in containers.",
)
