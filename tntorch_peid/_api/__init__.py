"""Every public function and class: check the arguments once, run a method, report."""
