"""Pictures: the report of a run, and the dashboard of a live service, from one set of charts."""
