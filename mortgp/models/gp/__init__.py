"""The Gaussian processes of Huynh and Ludkovski (2021, 2023), as recipes on `mortgp.gp`."""
