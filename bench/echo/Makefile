# Builds the echo server and its measuring client. Needs g++, omniidl and libomniorb4-dev.

OUT ?= ../../target/bench
CXXFLAGS ?= -O2 -Wall -Wextra

EXAMPLES := ../../examples
override CXXFLAGS += -std=c++17 -pthread -isystem $(OUT) -I$(EXAMPLES)/common
override LDLIBS += -lomniORB4 -lomnithread -pthread
PROGRAMS := $(OUT)/echo_server $(OUT)/echo_client

vpath %.idl $(EXAMPLES)/bank

.PHONY: all
.SECONDARY:
.DELETE_ON_ERROR:

all: $(PROGRAMS)

$(OUT)/%.hh $(OUT)/%SK.cc: %.idl $(EXAMPLES)/bank/ft.idl
	mkdir -p $(OUT)
	omniidl -bcxx -C$(OUT) $<

$(OUT)/%SK.o: $(OUT)/%SK.cc $(OUT)/ft.hh
	$(CXX) $(CXXFLAGS) -w -c -o $@ $<

$(OUT)/%.o: %.cc $(wildcard *.h $(EXAMPLES)/common/*.h) $(OUT)/echo.hh $(OUT)/ft.hh
	$(CXX) $(CXXFLAGS) -c -o $@ $<

$(PROGRAMS): %: %.o $(OUT)/echoSK.o $(OUT)/ftSK.o
	$(CXX) $(LDFLAGS) -o $@ $^ $(LDLIBS)

$(OUT)/echo_client: override LDLIBS += -lomniConnectionMgmt4
