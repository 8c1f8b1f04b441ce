from jaxvr.adaptive.importance.means.adapt import Adaptation, adapt  # noqa: F401  # TRANSITIONAL
