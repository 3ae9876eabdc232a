//! The tree that clients browse: crates, boards, the folders of their tables, and a variable for each point.

use std::collections::HashSet;

use crateway::{Error, Limits};
use crateway_plan::Point;
use opcua::server::address_space::{AccessLevel, AddressSpace, NodeType, ObjectBuilder, VariableBuilder};
use opcua::types::{
    DataTypeId, EUInformation, EnumValueType, ExtensionObject, LocalizedText, NodeId, ObjectId, ObjectTypeId,
    QualifiedName, Range, StatusCode, VariableTypeId, Variant,
};

use crate::values::{data_type, without_value};

/// The nodes that change with a point's value.
pub struct PointNodes {
    pub value: NodeId,
    pub severity: Option<NodeId>,
    pub name: Option<NodeId>,
}

/// A place in the tree: a board or a group of boards, or a node of a board's table.
#[derive(Clone, Copy)]
struct Place<'a> {
    board: &'a str,
    path: Option<&'a str>,
}

/// What is above the last dot, and what is after it.
fn split(name: &str) -> (Option<&str>, &str) {
    match name.rsplit_once('.') {
        Some((above, own)) if !above.is_empty() && !own.is_empty() && !name.contains("://") => (Some(above), own),
        _ => (None, name),
    }
}

impl<'a> Place<'a> {
    fn of(point: &'a Point) -> Place<'a> {
        Place { board: point.board().name(), path: Some(point.register()) }
    }

    fn id(self) -> String {
        self.path.map_or_else(|| self.board.to_owned(), |path| format!("{}/{path}", self.board))
    }

    fn name(self) -> &'a str {
        split(self.path.unwrap_or(self.board)).1
    }

    fn parent(self) -> Option<Place<'a>> {
        match self.path {
            Some(path) => Some(Place { path: split(path).0, ..self }),
            None => Some(Place { board: split(self.board).0?, path: None }),
        }
    }
}

struct Tree<'a> {
    space: &'a mut AddressSpace,
    namespace: u16,
    /// The ids of all points, and of the folders so far. A register is the parent of its fields.
    parents: HashSet<String>,
}

/// Returns the nodes of each point.
pub fn build(space: &mut AddressSpace, namespace: u16, points: &[Point]) -> Result<Vec<PointNodes>, Error> {
    let parents = points.iter().map(|point| Place::of(point).id()).collect();
    let mut tree = Tree { space, namespace, parents };
    points.iter().map(|point| tree.add_point(point)).collect()
}

fn clash(id: &NodeId) -> Error {
    Error::Input(format!("two nodes would have the id {id}; give one of their boards another id"))
}

impl Tree<'_> {
    fn node_id(&self, place: Option<Place>) -> NodeId {
        place.map_or(ObjectId::ObjectsFolder.into(), |place| NodeId::new(self.namespace, place.id()))
    }

    fn add_folders_above(&mut self, mut place: Place) -> Result<(), Error> {
        while let Some(folder) = place.parent().filter(|folder| self.parents.insert(folder.id())) {
            let id = self.node_id(Some(folder));
            let node = ObjectBuilder::new(&id, QualifiedName::new(self.namespace, folder.name()), folder.name())
                .has_type_definition(ObjectTypeId::FolderType)
                .organized_by(self.node_id(folder.parent()));
            if !node.insert(self.space) {
                return Err(clash(&id));
            }
            place = folder;
        }
        Ok(())
    }

    /// Without a value, it waits for the first sample.
    fn add_property(
        &mut self,
        owner: Place,
        name: QualifiedName,
        data_type: DataTypeId,
        value: Option<Variant>,
    ) -> Result<NodeId, Error> {
        let id = NodeId::new(self.namespace, format!("{}#{}", owner.id(), name.name));
        let rank = if value.as_ref().is_some_and(Variant::is_array) { 1 } else { -1 };
        let node = VariableBuilder::new(&id, name.clone(), name.name.as_ref())
            .data_type(data_type)
            .value_rank(rank)
            .has_type_definition(VariableTypeId::PropertyType)
            .property_of(self.node_id(Some(owner)));
        match value {
            Some(value) => self.insert(node.value(value), None),
            None => self.insert(node, Some(StatusCode::BadWaitingForInitialData)),
        }
    }

    fn insert(&mut self, node: VariableBuilder, status: Option<StatusCode>) -> Result<NodeId, Error> {
        let id = node.get_node_id().clone();
        if !node.insert(self.space) {
            return Err(clash(&id));
        }
        if let Some(status) = status
            && let Some(NodeType::Variable(variable)) = self.space.find_mut(&id)
        {
            variable.set_data_value(without_value(status));
        }
        Ok(id)
    }

    fn add_point(&mut self, point: &Point) -> Result<PointNodes, Error> {
        let (place, meaning) = (Place::of(point), point.meaning());
        self.add_folders_above(place)?;
        let has_states = meaning.names.is_some() && meaning.formula.is_none() && meaning.unit.is_none();
        let range = meaning.converted_range().filter(|_| !has_states && point.conversion().is_some());
        let variable_type = match range {
            _ if has_states => VariableTypeId::MultiStateValueDiscreteType,
            Some(_) => VariableTypeId::AnalogItemType,
            None if meaning.unit.is_some() => VariableTypeId::BaseAnalogType,
            None => VariableTypeId::BaseDataVariableType,
        };
        let mut access = AccessLevel::empty();
        access.set(AccessLevel::CURRENT_READ, point.period().is_some());
        access.set(AccessLevel::CURRENT_WRITE, point.is_writable());
        let name = QualifiedName::new(self.namespace, place.name());
        let node = VariableBuilder::new(&self.node_id(Some(place)), name, place.name())
            .description(point.description())
            .data_type(data_type(meaning))
            .access_level(access)
            .user_access_level(access)
            .minimum_sampling_interval(point.period().unwrap_or_default().as_secs_f64() * 1000.0)
            .has_type_definition(variable_type)
            .component_of(self.node_id(place.parent()));
        let value = self.insert(node, Some(StatusCode::BadWaitingForInitialData))?;

        if let Some((low, high)) = range {
            let range = ExtensionObject::from_message(Range { low, high });
            self.add_property(place, "EURange".into(), DataTypeId::Range, Some(range.into()))?;
        }
        if let Some(unit) = meaning.unit.as_deref() {
            // -1 says that the unit has no standard code.
            let unit = EUInformation { unit_id: -1, display_name: unit.into(), ..EUInformation::default() };
            let unit = ExtensionObject::from_message(unit);
            self.add_property(place, "EngineeringUnits".into(), DataTypeId::EUInformation, Some(unit.into()))?;
        }
        let mut nodes = PointNodes { value, severity: None, name: None };
        if let Some(names) = &meaning.names {
            let state = |(&value, name): (&i64, &String)| {
                let display_name = name.as_str().into();
                ExtensionObject::from_message(EnumValueType { value, display_name, description: LocalizedText::null() })
            };
            let states: Vec<_> = names.iter().map(state).collect();
            self.add_property(place, "EnumValues".into(), DataTypeId::EnumValueType, Some(states.into()))?;
            nodes.name = Some(self.add_property(place, "ValueAsText".into(), DataTypeId::LocalizedText, None)?);
        }
        if meaning.warn != Limits::default() || meaning.alarm != Limits::default() {
            let name = QualifiedName::new(self.namespace, "Severity");
            nodes.severity = Some(self.add_property(place, name, DataTypeId::Byte, None)?);
        }
        Ok(nodes)
    }
}
