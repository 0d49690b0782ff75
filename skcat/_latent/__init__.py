"""Latent variables, and gaps that are not at random.

- Estimators: `classes`, `markov`, `general` and `missingness`, on the base in `estimator`.
- The model: a `hypothesis` about the `augmented` table, which is a `network` of `factors`.
- Fitting: `engine`, `fitting`, `em`, `e_steps`, `newton`, `parametrisation`, `label_switching`.
- Inference: `asymptotics`, `dimension`, `identification`, `estimates`, `nested`.
- Reports: `results`, and what it imports.
"""
