"""What a monitor measures of each period's windows. docs/monitoring.md defines each."""

MEASURES = (
    "position",
    "colour_slope",
    "magnitude_slope",
    "width",
    "asymmetry",
    "kurtosis",
    "chi2",
    "rejected",
)
