"""What a planner does with a fitted forecaster: demand, assortment, inventory and promotions."""
