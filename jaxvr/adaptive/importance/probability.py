from jaxvr.adaptive.importance.rare_events.probability import probability  # noqa: F401  # TRANSITIONAL
