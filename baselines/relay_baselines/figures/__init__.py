"""The paper's figures, and the style that every picture of the project shares."""
