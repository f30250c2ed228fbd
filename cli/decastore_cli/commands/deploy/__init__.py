from decastore_cli.groups import LazyGroup

command = LazyGroup(
    package=__name__,
    summaries={
        "compose": "Write a Compose file for a shape of store.",
        "drill": "Break a store of real containers under load, and check every byte.",
        "machines": "Write what each of your machines needs, from an inventory.",
    },
    help="Run a store in containers, or across machines.",
)
