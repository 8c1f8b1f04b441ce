from jaxvr.adaptive.controls.martingale.learning import MartingaleControls, martingale_controls  # noqa: F401  # TRANSITIONAL
