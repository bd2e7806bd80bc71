"""The `TemplateBank`: look-up, locating, summaries, differences and exports."""
