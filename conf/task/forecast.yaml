name: forecast
