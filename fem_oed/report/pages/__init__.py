"""The HTML reports of a design, an estimate and a fit, with their charts."""
