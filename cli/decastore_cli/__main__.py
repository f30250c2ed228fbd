"""`python -m decastore_cli`, which is how a local store starts its processes."""

from decastore_cli.main import main

main()
