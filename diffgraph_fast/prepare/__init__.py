"""From rows to what is modelled."""
