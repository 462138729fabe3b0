"""How each kind of task is reviewed. `review.review.REVIEWS` picks among them."""
