// `specimen` serves Specimen::Source and prints its IOR; `specimen IOR` calls every operation with three seeds.

#include <cstdio>
#include <string>

#include "specimen.hh"

using namespace Specimen;

static Padded padded(long seed) {
  Padded value;
  value.flag = 1;
  value.weight = 2.5;
  value.label = "label";
  value.count = 3;
  value.total = seed;
  return value;
}

static Tree tree(long seed) {
  Tree root;
  root.mark = 'r';
  root.children.length(2);
  root.children[0].mark = 'a';
  root.children[1].mark = 'a' + seed;
  return root;
}

static Doubles doubles(long last) {
  Doubles values;
  values.length(1100);
  for (CORBA::ULong i = 0; i < values.length(); ++i) values[i] = i + 1 < values.length() ? i : last;
  return values;
}

struct Servant : POA_Specimen::Source {
  char* scribble(const char* text) override { return CORBA::string_dup(text); }
  Padded* record(CORBA::Long seed) override { return new Padded(padded(seed)); }

  Many* records(CORBA::Long seed, Doubles_out weights) override {
    Many* many = new Many;
    many->length(270);
    for (CORBA::ULong i = 0; i < many->length(); ++i) (*many)[i] = padded(i);
    weights = new Doubles(doubles(seed));
    return many;
  }

  Choice* choose(CORBA::Long seed, Choice_out second, Choice_out third) override {
    Choice* first = new Choice;
    first->letter('x');
    (second = new Choice)->whole(padded(0));
    (third = new Choice)->other(seed);
    return first;
  }

  void mixed(CORBA::Long seed, CORBA::Boolean& yes, Grid cells, Price& cost, Tree_out root) override {
    yes = true;
    for (int i = 0; i < 6; ++i) cells[i / 3][i % 3] = i;
    cost = CORBA::Fixed("123.45");
    root = new Tree(tree(seed));
  }

  CORBA::WChar* wide(CORBA::Long seed, const CORBA::WChar* text, CORBA::WChar& initial, CORBA::Double& after) override {
    initial = text[0];
    after = 1;
    return CORBA::wstring_dup((text + std::to_wstring(seed)).c_str());
  }

  CORBA::Object_ptr reference(CORBA::Long seed) override {
    PortableServer::ObjectId_var id = PortableServer::string_to_ObjectId(std::to_string(seed).c_str());
    return named->create_reference_with_id(id, Specimen::Source::_PD_repoId);
  }

  CORBA::Any* boxed(CORBA::Long seed, CORBA::Any_out choices, CORBA::Any_out plant, CORBA::Any_out empty,
                    CORBA::TypeCode_out code) override {
    Choice choice;
    choice.other(7);
    *(choices = new CORBA::Any) <<= choice;
    *(plant = new CORBA::Any) <<= tree(seed);
    empty = new CORBA::Any;
    code = CORBA::TypeCode::_duplicate(_tc_Grid);
    CORBA::Any* result = new CORBA::Any;
    *result <<= padded(0);
    return result;
  }

  void refuse(CORBA::Long seed) override { throw Refused(1, seed); }
  void fail(CORBA::Long seed) override { throw CORBA::OBJECT_NOT_EXIST(seed, CORBA::COMPLETED_MAYBE); }
  void upload(const Doubles&) override {}

  PortableServer::POA_var named;
};

static void call_all(Source_ptr source, long seed, char filler) {
  auto scribbled = [&] {
    CORBA::String_var(source->scribble(std::string(600, filler).c_str()));
    return source;
  };
  Doubles_var weights;
  Choice_var second, third;
  CORBA::Boolean yes;
  Grid cells;
  Price cost;
  Tree_var root;
  CORBA::WChar initial;
  CORBA::Double after;
  CORBA::Any_var choices, plant, empty;
  CORBA::TypeCode_var code;
  delete scribbled()->record(seed);
  delete source->records(seed, weights);
  delete source->choose(seed, second, third);
  source->mixed(seed, yes, cells, cost, root);
  CORBA::release(source->reference(seed));
  delete source->boxed(seed, choices, plant, empty, code);
  try {
    source->refuse(seed);
  } catch (const Refused&) {
  }
  try {
    source->fail(seed);
  } catch (const CORBA::OBJECT_NOT_EXIST&) {
  }
  if (!std::getenv("NARROW")) CORBA::WString_var(source->wide(seed, L"\u03a9\u20ac", initial, after));
}

int main(int argc, char** argv) {
  CORBA::ORB_var orb = CORBA::ORB_init(argc, argv);
  if (argc > 1) {
    Source_var source = Source::_narrow(CORBA::Object_var(orb->string_to_object(argv[1])));
    call_all(source, 1, 'A');
    call_all(source, 1, 'B');
    call_all(source, 2, 'B');
    source->upload(doubles(0));
  } else {
    Servant servant;
    servant.named = PortableServer::POA::_narrow(CORBA::Object_var(orb->resolve_initial_references("omniINSPOA")));
    servant.named->activate_object_with_id(*PortableServer::string_to_ObjectId("Source"), &servant);
    servant.named->the_POAManager()->activate();
    std::puts(orb->object_to_string(servant.named->servant_to_reference(&servant)));
    std::fflush(stdout);
    orb->run();
  }
  orb->destroy();
}
