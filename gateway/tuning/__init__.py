"""Mathematics only: settings, vendor forms, models, identification, costs, certificates and search."""
