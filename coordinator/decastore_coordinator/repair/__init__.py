"""The coordinator's half of repair: finding what is lost, and leasing that work to repairers."""
