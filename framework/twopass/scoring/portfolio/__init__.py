"""The paper's scores, which judge the forecast of one equally weighted portfolio."""
