"""Short names for the chart helpers in `labels`, `panels` and `slices`."""

from mdpcli.reporting import labels, panels, slices

words = labels.name_in_words
pages = panels.paginate
style_for = panels.style_for
section = slices.slice_along
held_fixed = slices.describe_slice
