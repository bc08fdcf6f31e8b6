from django.urls import path

from . import views

app_name = "cs_webhooks_api"

urlpatterns = [
    path("status/", views.StatusView.as_view(), name="status"),
    path("deliveries/", views.DeliveryListView.as_view(), name="deliveries"),
    path("deliveries/<int:id>/", views.DeliveryView.as_view(), name="delivery"),
    path("deliveries/<int:id>/retry/", views.RetryView.as_view(), name="retry"),
    path("resources/<str:uid>/", views.ResourceView.as_view(), name="resource"),
]
