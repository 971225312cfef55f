"""Figures and HTML pages that show the results of registrations, comparisons and studies."""
