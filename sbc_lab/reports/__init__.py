"""The demo and the study, and the HTML pages that they write."""
