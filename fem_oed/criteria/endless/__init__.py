"""The information rate of an endless record, as a sum over frequencies."""
