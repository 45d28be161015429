# Builds the two small probes of the benchmarks.

OUT ?= ../../target/bench
CFLAGS ?= -O2 -Wall -Wextra

.PHONY: all
all: $(OUT)/hook_cost $(OUT)/count_allocations.so

$(OUT)/hook_cost: hook_cost.c
	mkdir -p $(OUT)
	$(CC) $(CFLAGS) -o $@ $< -ldl

$(OUT)/count_allocations.so: count_allocations.c
	mkdir -p $(OUT)
	$(CC) $(CFLAGS) -shared -fPIC -o $@ $<
