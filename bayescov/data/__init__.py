"""From files and data frames to a panel of subjects by occasions."""
