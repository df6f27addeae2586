"""One module for each study. Its function `study` names the figures and tables that it gives."""
