"""The structural model with learned loadings and sizes, each kept only if it forecasts better."""
