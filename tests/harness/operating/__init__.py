"""The operator soak. It knows ldpcfs only by its commands, their JSON and its public API."""
