"""What a run says about itself: the summary, the figures and the page."""
