"""Wrappers that tell what each step costs against the best choice."""
